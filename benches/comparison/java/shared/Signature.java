import java.lang.invoke.MethodHandles;
import java.lang.invoke.VarHandle;
import java.nio.ByteOrder;

/**
 * The rows and the arithmetic of examples/signatures.rs. The rows are POJOs, so Flink does not fall back on Kryo.
 *
 * <p>A signature is changed in the bytes in which it is stored, so it is never decoded: the minima, then the count.
 */
public final class Signature {
    private static final int HASHES = 32;
    private static final int COUNT_OFFSET = HASHES * Long.BYTES;
    private static final VarHandle LONGS = MethodHandles.byteArrayViewVarHandle(long[].class, ByteOrder.LITTLE_ENDIAN);

    static final int BYTES = COUNT_OFFSET + Long.BYTES;
    static final Json<Purchase> PURCHASES = new Json<>(Purchase.class);
    static final Json<Bucket> BUCKETS = new Json<>(Bucket.class);

    public static final class Purchase {
        public String customer;
        public long product;
    }

    public static final class Bucket {
        public String customer;
        public long purchases;
        public long bucket;
    }

    private static long hash(int number, long product) {
        return (product + number + 1) * 0x2545_f491_4f6c_dd1dL & Long.MAX_VALUE;
    }

    private static long get(byte[] signature, int offset) {
        return (long) LONGS.get(signature, offset);
    }

    /** Adds a purchase to a signature, which starts as zeros. */
    static Bucket add(byte[] signature, Purchase purchase) {
        long purchases = get(signature, COUNT_OFFSET);
        for (int number = 0; number < HASHES; number++) {
            int offset = number * Long.BYTES;
            long hash = hash(number, purchase.product);
            LONGS.set(signature, offset, purchases == 0 ? hash : Math.min(hash, get(signature, offset)));
        }
        LONGS.set(signature, COUNT_OFFSET, purchases + 1);
        Bucket bucket = new Bucket();
        bucket.customer = purchase.customer;
        bucket.purchases = purchases + 1;
        bucket.bucket = get(signature, 0) ^ get(signature, (HASHES - 1) * Long.BYTES);
        return bucket;
    }
}
