import com.fasterxml.jackson.core.JsonProcessingException;
import com.fasterxml.jackson.databind.ObjectReader;
import com.fasterxml.jackson.databind.ObjectWriter;
import java.io.IOException;
import java.io.UncheckedIOException;

/** The rows and the arithmetic of examples/totals.rs. It is a POJO, so Flink does not fall back on Kryo. */
public final class Purchase {
    private static final ObjectReader READER = Calls.JSON.readerFor(Purchase.class);
    private static final ObjectWriter WRITER = Calls.JSON.writerFor(Total.class);

    public String customer;
    public long cents;

    public static final class Total {
        public String customer;
        public long purchases;
        public long cents;

        byte[] toJson() {
            try {
                return WRITER.writeValueAsBytes(this);
            } catch (JsonProcessingException error) {
                throw new UncheckedIOException(error);
            }
        }
    }

    static Purchase fromJson(byte[] json) {
        try {
            return READER.readValue(json);
        } catch (IOException error) {
            throw new UncheckedIOException(error);
        }
    }

    /** The total after this purchase, given that before it. */
    Total after(long purchasesBefore, long centsBefore) {
        Total total = new Total();
        total.customer = customer;
        total.purchases = purchasesBefore + 1;
        total.cents = Math.addExact(centsBefore, cents);
        return total;
    }
}
