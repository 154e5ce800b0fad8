import com.fasterxml.jackson.databind.JsonNode;
import java.nio.ByteBuffer;
import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.streams.Topology;
import org.apache.kafka.streams.processor.api.Processor;
import org.apache.kafka.streams.processor.api.ProcessorContext;
import org.apache.kafka.streams.processor.api.Record;
import org.apache.kafka.streams.state.KeyValueStore;
import org.apache.kafka.streams.state.Stores;

/** examples/totals.rs as a processor. The input has the customer as its key, so nothing is repartitioned. */
final class Totals implements Processor<byte[], byte[], byte[], byte[]> {
    private static final String STORE = "sums";

    private ProcessorContext<byte[], byte[]> context;
    /** The number of purchases, and their cents. */
    private KeyValueStore<byte[], byte[]> store;

    @Override
    public void init(ProcessorContext<byte[], byte[]> context) {
        this.context = context;
        store = context.getStateStore(STORE);
    }

    @Override
    public void process(Record<byte[], byte[]> record) {
        Purchase purchase = Purchase.fromJson(record.value());
        byte[] stored = store.get(record.key());
        ByteBuffer sums = stored == null ? ByteBuffer.allocate(16) : ByteBuffer.wrap(stored);
        Purchase.Total total = purchase.after(sums.getLong(), sums.getLong());
        store.put(record.key(), ByteBuffer.allocate(16).putLong(total.purchases).putLong(total.cents).array());
        context.forward(record.withValue(total.toJson()));
    }

    static Topology plan(JsonNode request) {
        var bytes = Serdes.ByteArray();
        boolean isRocks = request.get("backend").asText().equals("rocksdb");
        var backend = isRocks ? Stores.persistentKeyValueStore(STORE) : Stores.inMemoryKeyValueStore(STORE);
        // With the cache, the changelog gets one record for each key and commit. The output still gets every total.
        return new Topology()
                .addSource("purchases", bytes.deserializer(), bytes.deserializer(), request.get("input").asText())
                .addProcessor("add", Totals::new, "purchases")
                .addStateStore(Stores.keyValueStoreBuilder(backend, bytes, bytes).withCachingEnabled(), "add")
                .addSink("totals", request.get("output").asText(), bytes.serializer(), bytes.serializer(), "add");
    }
}
