import static java.nio.charset.StandardCharsets.UTF_8;

import com.fasterxml.jackson.databind.JsonNode;
import java.io.IOException;
import java.util.Properties;
import org.apache.flink.api.common.eventtime.WatermarkStrategy;
import org.apache.flink.api.common.functions.OpenContext;
import org.apache.flink.api.common.serialization.AbstractDeserializationSchema;
import org.apache.flink.api.common.serialization.SerializationSchema;
import org.apache.flink.api.common.state.ValueState;
import org.apache.flink.api.common.state.ValueStateDescriptor;
import org.apache.flink.connector.base.DeliveryGuarantee;
import org.apache.flink.connector.kafka.sink.KafkaRecordSerializationSchema;
import org.apache.flink.connector.kafka.sink.KafkaSink;
import org.apache.flink.connector.kafka.sink.TransactionNamingStrategy;
import org.apache.flink.connector.kafka.source.KafkaSource;
import org.apache.flink.streaming.api.environment.StreamExecutionEnvironment;
import org.apache.flink.streaming.api.functions.KeyedProcessFunction;
import org.apache.flink.util.Collector;

/** examples/totals.rs as a process function. */
public final class Totals extends KeyedProcessFunction<String, Purchase, Purchase.Total> {
    /** The number of purchases, and their cents. */
    private transient ValueState<long[]> state;

    @Override
    public void open(OpenContext context) {
        state = getRuntimeContext().getState(new ValueStateDescriptor<>("total", long[].class));
    }

    @Override
    public void processElement(Purchase purchase, Context context, Collector<Purchase.Total> out) throws IOException {
        long[] sums = state.value();
        if (sums == null) {
            sums = new long[2];
        }
        Purchase.Total total = purchase.after(sums[0], sums[1]);
        sums[0] = total.purchases;
        sums[1] = total.cents;
        state.update(sums);
        out.collect(total);
    }

    private static final class PurchaseDeserializer extends AbstractDeserializationSchema<Purchase> {
        @Override
        public Purchase deserialize(byte[] json) {
            return Purchase.fromJson(json);
        }
    }

    /** Not a lambda, as Flink reads its type from the class. */
    private static final class TotalSerializer implements SerializationSchema<Purchase.Total> {
        private final boolean isKey;

        TotalSerializer(boolean isKey) {
            this.isKey = isKey;
        }

        @Override
        public byte[] serialize(Purchase.Total total) {
            return isKey ? total.customer.getBytes(UTF_8) : total.toJson();
        }
    }

    private static Properties properties(JsonNode object) {
        Properties properties = new Properties();
        properties.putAll(Calls.texts(object));
        return properties;
    }

    static void plan(StreamExecutionEnvironment job, JsonNode request) {
        var source = KafkaSource.<Purchase>builder()
                .setProperties(properties(request.get("consumer")))
                .setTopics(request.get("input").asText())
                .setValueOnlyDeserializer(new PurchaseDeserializer())
                .build();
        var sink = KafkaSink.<Purchase.Total>builder()
                .setKafkaProducerConfig(properties(request.get("producer")))
                .setDeliveryGuarantee(DeliveryGuarantee.EXACTLY_ONCE)
                .setTransactionalIdPrefix(request.get("name").asText())
                .setTransactionNamingStrategy(TransactionNamingStrategy.POOLING)
                .setRecordSerializer(KafkaRecordSerializationSchema.<Purchase.Total>builder()
                        .setTopic(request.get("output").asText())
                        .setKeySerializationSchema(new TotalSerializer(true))
                        .setValueSerializationSchema(new TotalSerializer(false))
                        .build())
                .build();
        job.fromSource(source, WatermarkStrategy.noWatermarks(), "purchases")
                .keyBy(purchase -> purchase.customer)
                .process(new Totals())
                .sinkTo(sink);
    }
}
