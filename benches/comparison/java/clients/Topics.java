import static java.nio.charset.StandardCharsets.UTF_8;

import com.fasterxml.jackson.databind.JsonNode;
import java.nio.file.Files;
import java.nio.file.Path;
import java.time.Duration;
import java.util.HashMap;
import java.util.Map;
import java.util.UUID;
import java.util.concurrent.atomic.AtomicReference;
import org.apache.kafka.clients.consumer.KafkaConsumer;
import org.apache.kafka.clients.producer.KafkaProducer;
import org.apache.kafka.clients.producer.ProducerRecord;
import org.apache.kafka.common.TopicPartition;
import org.apache.kafka.common.serialization.ByteArrayDeserializer;
import org.apache.kafka.common.serialization.ByteArraySerializer;

/** Fills topics from files, and makes the clients of one broker. Consumers see only what has committed. */
final class Topics {
    private static final Duration CLOSE_TIME_MAX = Duration.ofSeconds(10);

    private final String brokers;
    private KafkaProducer<byte[], byte[]> holder;

    Topics(String brokers) {
        this.brokers = brokers;
    }

    /** The settings of a producer that writes a backlog. */
    static Map<String, Object> bulk(String compression) {
        return Map.of("batch.size", 256 << 10, "linger.ms", 100, "compression.type", compression);
    }

    KafkaProducer<byte[], byte[]> producer(Map<String, Object> own) {
        Map<String, Object> settings = new HashMap<>(own);
        settings.put("bootstrap.servers", brokers);
        return new KafkaProducer<>(settings, new ByteArraySerializer(), new ByteArraySerializer());
    }

    /** A consumer at the start of every partition. */
    KafkaConsumer<byte[], byte[]> consumer(String topic, int fetchWaitMs) {
        Map<String, Object> settings = Map.of(
                "bootstrap.servers", brokers,
                "isolation.level", "read_committed",
                "auto.offset.reset", "earliest",
                "fetch.max.wait.ms", fetchWaitMs,
                "max.poll.records", 10_000,
                "receive.buffer.bytes", -1);
        var consumer = new KafkaConsumer<>(settings, new ByteArrayDeserializer(), new ByteArrayDeserializer());
        var partitions = consumer.partitionsFor(topic).stream();
        consumer.assign(partitions.map(partition -> new TopicPartition(topic, partition.partition())).toList());
        return consumer;
    }

    /**
     * Writes a record for each line. With `key`, that member is its key, and else records go round the partitions.
     * With `holds`, all are in one transaction, which stays open until the release.
     */
    Map<String, ?> fill(JsonNode request) throws Exception {
        String topic = request.get("topic").asText(), key = request.path("key").textValue();
        boolean holds = request.path("holds").asBoolean();
        Map<String, Object> settings = new HashMap<>(bulk("none"));
        if (holds) {
            settings.putAll(Map.of("transactional.id", "fill-" + UUID.randomUUID(), "transaction.timeout.ms", 600_000));
        }
        var producer = producer(settings);
        if (holds) {
            producer.initTransactions();
            producer.beginTransaction();
        }
        var failure = new AtomicReference<Exception>();
        int partitions = producer.partitionsFor(topic).size();
        try (var lines = Files.newBufferedReader(Path.of(request.get("file").asText()))) {
            long count = 0;
            for (String line; (line = lines.readLine()) != null; count++) {
                byte[] keyBytes = key == null ? null : Calls.JSON.readTree(line).get(key).asText().getBytes(UTF_8);
                Integer partition = key == null ? (int) (count % partitions) : null;
                var record = new ProducerRecord<>(topic, partition, keyBytes, line.getBytes(UTF_8));
                producer.send(record, (unused, error) -> failure.compareAndSet(null, error));
            }
        }
        producer.flush();
        if (failure.get() != null) {
            producer.close(CLOSE_TIME_MAX);
            throw failure.get();
        }
        if (holds) {
            holder = producer;
        } else {
            producer.close(CLOSE_TIME_MAX);
        }
        return Map.of();
    }

    /** Commits the open transaction of a fill. No consumer can have seen its records before `released_ms`. */
    Map<String, ?> release(JsonNode request) {
        long nowMs = System.currentTimeMillis();
        holder.commitTransaction();
        holder.close(CLOSE_TIME_MAX);
        return Map.of("released_ms", nowMs);
    }
}
