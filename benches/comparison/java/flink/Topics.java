import com.fasterxml.jackson.databind.JsonNode;
import java.io.Serializable;
import java.util.Properties;
import org.apache.flink.api.common.eventtime.WatermarkStrategy;
import org.apache.flink.api.common.serialization.AbstractDeserializationSchema;
import org.apache.flink.api.common.serialization.SerializationSchema;
import org.apache.flink.connector.base.DeliveryGuarantee;
import org.apache.flink.connector.kafka.sink.KafkaRecordSerializationSchema;
import org.apache.flink.connector.kafka.sink.KafkaSink;
import org.apache.flink.connector.kafka.sink.TransactionNamingStrategy;
import org.apache.flink.connector.kafka.source.KafkaSource;
import org.apache.flink.streaming.api.datastream.DataStream;
import org.apache.flink.streaming.api.environment.StreamExecutionEnvironment;

/** The two ends of a job that goes from a request's `input` to its `output`, exactly once. */
final class Topics {
    interface Decoder<T> extends Serializable {
        T decode(byte[] bytes);
    }

    interface Encoder<T> extends Serializable {
        byte[] encode(T row);
    }

    private static final class Deserializer<T> extends AbstractDeserializationSchema<T> {
        private final Decoder<T> decoder;

        Deserializer(Class<T> type, Decoder<T> decoder) {
            super(type);
            this.decoder = decoder;
        }

        @Override
        public T deserialize(byte[] bytes) {
            return decoder.decode(bytes);
        }
    }

    /** Not a lambda, as Flink reads its type from the class. */
    private static final class Serializer<T> implements SerializationSchema<T> {
        private final Encoder<T> encoder;

        Serializer(Encoder<T> encoder) {
            this.encoder = encoder;
        }

        @Override
        public byte[] serialize(T row) {
            return encoder.encode(row);
        }
    }

    private static Properties properties(JsonNode object) {
        Properties properties = new Properties();
        properties.putAll(Calls.texts(object));
        return properties;
    }

    static <T> DataStream<T> read(StreamExecutionEnvironment job, JsonNode request, Class<T> type, Decoder<T> value) {
        var source = KafkaSource.<T>builder()
                .setProperties(properties(request.get("consumer")))
                .setTopics(request.get("input").asText())
                .setValueOnlyDeserializer(new Deserializer<>(type, value))
                .build();
        return job.fromSource(source, WatermarkStrategy.noWatermarks(), "purchases");
    }

    static <T> void write(DataStream<T> rows, JsonNode request, Encoder<T> key, Encoder<T> value) {
        rows.sinkTo(KafkaSink.<T>builder()
                .setKafkaProducerConfig(properties(request.get("producer")))
                .setDeliveryGuarantee(DeliveryGuarantee.EXACTLY_ONCE)
                .setTransactionalIdPrefix(request.get("name").asText())
                .setTransactionNamingStrategy(TransactionNamingStrategy.POOLING)
                .setRecordSerializer(KafkaRecordSerializationSchema.<T>builder()
                        .setTopic(request.get("output").asText())
                        .setKeySerializationSchema(new Serializer<>(key))
                        .setValueSerializationSchema(new Serializer<>(value))
                        .build())
                .build());
    }
}
