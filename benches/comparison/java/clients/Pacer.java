import static java.nio.charset.StandardCharsets.UTF_8;

import com.fasterxml.jackson.databind.JsonNode;
import java.io.IOException;
import java.nio.file.Files;
import java.nio.file.Path;
import java.time.Duration;
import java.util.ArrayDeque;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.Queue;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.TimeoutException;
import java.util.concurrent.locks.LockSupport;
import org.apache.kafka.clients.producer.KafkaProducer;
import org.apache.kafka.clients.producer.ProducerRecord;

/**
 * Sends a file's lines at a fixed rate, and times each from when it was due until a consumer has its committed result.
 * So a sender that is held up hides no delay. A key's nth result is that of its nth record.
 */
final class Pacer {
    private static final long PAUSE_NS_MIN = 500_000;

    private final Topics topics;
    private final JsonNode request;
    private final String key;
    private final double gapNs;
    private final List<ProducerRecord<byte[], byte[]>> records = new ArrayList<>();
    private final Map<String, Queue<Integer>> unanswered = new HashMap<>();

    Pacer(Topics topics, JsonNode request) throws IOException {
        this.topics = topics;
        this.request = request;
        key = request.get("key").asText();
        gapNs = 1e9 / request.get("rate").asDouble();
        for (String line : Files.readAllLines(Path.of(request.get("file").asText()))) {
            String recordKey = Calls.JSON.readTree(line).get(key).asText();
            unanswered.computeIfAbsent(recordKey, unused -> new ArrayDeque<>()).add(records.size());
            String topic = request.get("input").asText();
            records.add(new ProducerRecord<>(topic, recordKey.getBytes(UTF_8), line.getBytes(UTF_8)));
        }
    }

    private long dueNs(int record) {
        return (long) (record * gapNs);
    }

    private void send(KafkaProducer<byte[], byte[]> producer, long startNs) {
        for (int record = 0; record < records.size(); record++) {
            for (long earlyNs; (earlyNs = startNs + dueNs(record) - System.nanoTime()) > 0; ) {
                LockSupport.parkNanos(Math.max(earlyNs, PAUSE_NS_MIN));
            }
            producer.send(records.get(record));
        }
    }

    /** The percentiles leave out the first `lead_in` records, and `from_ms` is when the next was due. */
    Map<String, ?> run() throws Exception {
        int count = records.size();
        int leadIn = request.get("lead_in").asInt();
        long[] delaysNs = new long[count];
        long fromMs;
        try (var producer = topics.producer(Map.of("linger.ms", 1));
                var consumer = topics.consumer(request.get("output").asText(), 500)) {
            producer.partitionsFor(request.get("input").asText());
            consumer.poll(Duration.ofMillis(200));
            // Promotes the records to the old generation, so that no GC copies them while the clock runs.
            System.gc();
            fromMs = System.currentTimeMillis() + dueNs(leadIn) / 1_000_000;
            long startNs = System.nanoTime();
            long deadlineNs = startNs + dueNs(count) + request.get("timeout_s").asLong() * 1_000_000_000;
            var sending = CompletableFuture.runAsync(() -> send(producer, startNs), work -> new Thread(work).start());
            for (int answered = 0; answered < count; ) {
                if (System.nanoTime() > deadlineNs || sending.isCompletedExceptionally()) {
                    sending.getNow(null);
                    throw new TimeoutException("only " + answered + " of " + count + " results came");
                }
                var results = consumer.poll(Duration.ofMillis(100));
                long nowNs = System.nanoTime() - startNs;
                for (var result : results) {
                    int record = unanswered.get(Calls.JSON.readTree(result.value()).get(key).asText()).remove();
                    delaysNs[record] = nowNs - dueNs(record);
                    answered++;
                }
            }
        }
        long[] sorted = Arrays.stream(delaysNs, leadIn, count).sorted().toArray();
        Map<String, Double> percentiles = new HashMap<>();
        Map.of("p50_ms", 0.5, "p99_ms", 0.99, "p999_ms", 0.999, "max_ms", 1.0).forEach(
                (name, share) -> percentiles.put(name, sorted[(int) Math.ceil(share * sorted.length) - 1] / 1e6));
        return Map.of("from_ms", fromMs, "percentiles", percentiles);
    }
}
