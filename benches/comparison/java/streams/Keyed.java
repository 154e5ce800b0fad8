import com.fasterxml.jackson.databind.JsonNode;
import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.streams.Topology;
import org.apache.kafka.streams.processor.api.Processor;
import org.apache.kafka.streams.processor.api.ProcessorContext;
import org.apache.kafka.streams.processor.api.ProcessorSupplier;
import org.apache.kafka.streams.state.KeyValueStore;
import org.apache.kafka.streams.state.Stores;

/** A processor with one store, between two topics. The input has the customer as its key, so nothing is repartitioned. */
abstract class Keyed implements Processor<byte[], byte[], byte[], byte[]> {
    private static final String STORE = "customers";

    ProcessorContext<byte[], byte[]> context;
    KeyValueStore<byte[], byte[]> store;

    @Override
    public void init(ProcessorContext<byte[], byte[]> context) {
        this.context = context;
        store = context.getStateStore(STORE);
    }

    static Topology plan(JsonNode request, ProcessorSupplier<byte[], byte[], byte[], byte[]> processor) {
        var bytes = Serdes.ByteArray();
        boolean isRocks = request.get("backend").asText().equals("rocksdb");
        var backend = isRocks ? Stores.persistentKeyValueStore(STORE) : Stores.inMemoryKeyValueStore(STORE);
        var builder = Stores.keyValueStoreBuilder(backend, bytes, bytes);
        // With the cache, the changelog gets one record for each key and commit. The output still gets every row.
        if (request.get("settings").get("statestore.cache.max.bytes").asLong() > 0) {
            builder.withCachingEnabled();
        }
        return new Topology()
                .addSource("purchases", bytes.deserializer(), bytes.deserializer(), request.get("input").asText())
                .addProcessor("add", processor, "purchases")
                .addStateStore(builder, "add")
                .addSink("output", request.get("output").asText(), bytes.serializer(), bytes.serializer(), "add");
    }
}
