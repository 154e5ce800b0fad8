import static java.nio.charset.StandardCharsets.UTF_8;

import com.fasterxml.jackson.databind.JsonNode;
import java.io.BufferedOutputStream;
import java.io.IOException;
import java.io.OutputStream;
import java.nio.ByteBuffer;
import java.nio.file.Files;
import java.nio.file.Path;
import java.time.Duration;
import java.util.HashMap;
import java.util.List;
import java.util.LongSummaryStatistics;
import java.util.Map;
import java.util.TreeMap;
import org.apache.kafka.clients.consumer.ConsumerRecord;

/**
 * Applies a topic's committed records as changes, and writes the resulting rows as lines of JSON. It holds the rows of
 * one partition at a time. So a key that turns up in two partitions gives two rows, as its records have no order.
 */
final class Dump {
    private final OutputStream lines;
    private final Map<ByteBuffer, byte[]> newest = new HashMap<>();
    private final Map<String, Integer> copies = new HashMap<>();

    private Dump(OutputStream lines) {
        this.lines = lines;
    }

    /**
     * Also gives the number of records, and the time of the last. `spans` has the same for the time from each of
     * `starts_ms` until the next.
     */
    static Map<String, ?> write(Topics topics, JsonNode request) throws IOException {
        String mode = request.get("mode").asText();
        long count = 0;
        long lastMs = 0;
        var times = new TreeMap<Long, LongSummaryStatistics>();
        request.path("starts_ms").forEach(start -> times.put(start.asLong(), new LongSummaryStatistics()));
        try (var consumer = topics.consumer(request.get("topic").asText(), 20);
                var lines = new BufferedOutputStream(Files.newOutputStream(Path.of(request.get("file").asText())))) {
            for (var end : consumer.endOffsets(consumer.assignment()).entrySet()) {
                Dump dump = new Dump(lines);
                consumer.assign(List.of(end.getKey()));
                while (consumer.position(end.getKey()) < end.getValue()) {
                    for (var record : consumer.poll(Duration.ofMillis(100))) {
                        dump.apply(mode, record);
                        count++;
                        lastMs = Math.max(lastMs, record.timestamp());
                        var span = times.floorEntry(record.timestamp());
                        if (span != null) {
                            span.getValue().accept(record.timestamp());
                        }
                    }
                }
                dump.finish();
            }
        }
        var spans = times.values().stream().map(span -> Map.of("records", span.getCount(), "last_ms", span.getMax()));
        return Map.of("records", count, "last_ms", lastMs, "spans", spans.toList());
    }

    private void apply(String mode, ConsumerRecord<byte[], byte[]> record) throws IOException {
        switch (mode) {
            case "append" -> line(record.value());
            case "upsert" -> newest.compute(ByteBuffer.wrap(record.key()), (key, old) -> record.value());
            case "debezium" -> {
                JsonNode change = Calls.JSON.readTree(record.value());
                count(change.path("before"), -1);
                count(change.path("after"), 1);
            }
            default -> throw new IllegalArgumentException("there is no mode " + mode);
        }
    }

    private void count(JsonNode row, int change) {
        if (row.isObject()) {
            copies.merge(row.toString(), change, (old, more) -> old + more == 0 ? null : old + more);
        }
    }

    private void finish() throws IOException {
        for (byte[] row : newest.values()) {
            line(row);
        }
        for (var row : copies.entrySet()) {
            if (row.getValue() < 0) {
                throw new IllegalStateException("a row was deleted more often than created: " + row.getKey());
            }
            for (int copy = 0; copy < row.getValue(); copy++) {
                line(row.getKey().getBytes(UTF_8));
            }
        }
    }

    private void line(byte[] row) throws IOException {
        lines.write(row);
        lines.write('\n');
    }
}
