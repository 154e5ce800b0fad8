import java.nio.ByteBuffer;
import org.apache.kafka.streams.processor.api.Record;

/** examples/totals.rs as a processor. Its store has the number of purchases, and their cents. */
final class Totals extends Keyed {
    @Override
    public void process(Record<byte[], byte[]> record) {
        Purchase purchase = Purchase.fromJson(record.value());
        byte[] stored = store.get(record.key());
        ByteBuffer sums = stored == null ? ByteBuffer.allocate(16) : ByteBuffer.wrap(stored);
        Purchase.Total total = purchase.after(sums.getLong(), sums.getLong());
        store.put(record.key(), ByteBuffer.allocate(16).putLong(total.purchases).putLong(total.cents).array());
        context.forward(record.withValue(total.toJson()));
    }
}
