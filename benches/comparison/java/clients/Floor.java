import static java.nio.charset.StandardCharsets.UTF_8;

import com.fasterxml.jackson.databind.JsonNode;
import java.io.EOFException;
import java.io.IOException;
import java.net.InetSocketAddress;
import java.nio.ByteBuffer;
import java.nio.channels.SocketChannel;
import java.util.ArrayList;
import java.util.List;
import java.util.Map;
import java.util.concurrent.Callable;
import java.util.concurrent.Executors;
import java.util.zip.CRC32C;
import org.apache.kafka.common.PartitionInfo;
import org.apache.kafka.common.TopicPartition;
import org.apache.kafka.common.protocol.Errors;

/**
 * Fetches a partition with `read_committed`, checks each batch's CRC, and counts the records by the batches' headers.
 * It decompresses and decodes nothing. Kafka's consumer builds an object for each record, and so would be no floor.
 *
 * <p>The topic must have been written without transactions.
 */
final class Floor implements Callable<Long> {
    /** The first version that may carry zstd. */
    private static final short FETCH = 1, VERSION = 10;
    private static final byte READ_COMMITTED = 1;
    private static final int FETCH_BYTES_MAX = 1 << 20;
    /** Places in a record batch. */
    private static final int LENGTH = 8, AFTER_LENGTH = 12, CRC = 17, AFTER_CRC = 21, LAST_DELTA = 23, COUNT = 57;

    private final PartitionInfo partition;
    private final byte[] topic;
    private final long end;
    private final CRC32C crc = new CRC32C();
    private ByteBuffer buffer = ByteBuffer.allocateDirect(2 * FETCH_BYTES_MAX);
    private long offset;
    private long records;

    private Floor(PartitionInfo partition, long end) {
        this.partition = partition;
        this.topic = partition.topic().getBytes(UTF_8);
        this.end = end;
    }

    /** Reads all partitions side by side. Finding their leaders and ends is not timed. */
    static Map<String, ?> read(Topics topics, JsonNode request) throws Exception {
        String topic = request.get("topic").asText();
        List<Floor> readers = new ArrayList<>();
        try (var consumer = topics.consumer(topic, 20)) {
            var ends = consumer.endOffsets(consumer.assignment());
            for (var partition : consumer.partitionsFor(topic)) {
                readers.add(new Floor(partition, ends.get(new TopicPartition(topic, partition.partition()))));
            }
        }
        var threads = Executors.newFixedThreadPool(readers.size());
        try {
            long fromMs = System.currentTimeMillis();
            long records = 0;
            for (var count : threads.invokeAll(readers)) {
                records += count.get();
            }
            return Map.of("records", records, "from_ms", fromMs, "last_ms", System.currentTimeMillis());
        } finally {
            threads.shutdown();
        }
    }

    @Override
    public Long call() throws IOException {
        try (var broker = SocketChannel.open(new InetSocketAddress(partition.leader().host(), partition.leader().port()))) {
            while (offset < end) {
                ask(broker);
                receive(broker, Integer.BYTES);
                receive(broker, buffer.getInt());
                skipToBatches();
                checkBatches();
            }
        }
        return records;
    }

    private void ask(SocketChannel broker) throws IOException {
        // The size, which is set last; and the header, with no correlation or client id.
        buffer.clear().putInt(0).putShort(FETCH).putShort(VERSION).putInt(0).putShort((short) -1);
        // Not a replica; the longest wait in ms; the fewest and most bytes; the isolation; no session.
        buffer.putInt(-1).putInt(500).putInt(1).putInt(FETCH_BYTES_MAX).put(READ_COMMITTED).putInt(0).putInt(-1);
        buffer.putInt(1).putShort((short) topic.length).put(topic).putInt(1).putInt(partition.partition());
        // No leader's epoch, no log start, and no topics to forget.
        buffer.putInt(-1).putLong(offset).putLong(-1).putInt(FETCH_BYTES_MAX).putInt(0);
        buffer.putInt(0, buffer.position() - Integer.BYTES).flip();
        while (buffer.hasRemaining()) {
            broker.write(buffer);
        }
    }

    private void receive(SocketChannel broker, int size) throws IOException {
        if (size > buffer.capacity()) {
            buffer = ByteBuffer.allocateDirect(size);
        }
        buffer.clear().limit(size);
        while (buffer.hasRemaining()) {
            if (broker.read(buffer) < 0) {
                throw new EOFException("the broker closed the connection");
            }
        }
        buffer.flip();
    }

    private void skip(int bytes) {
        buffer.position(buffer.position() + bytes);
    }

    private void skipToBatches() throws IOException {
        // The correlation id and the throttle time.
        skip(2 * Integer.BYTES);
        Errors.forCode(buffer.getShort()).maybeThrow();
        // The session, one topic and its name, one partition and its number.
        skip(4 * Integer.BYTES + Short.BYTES + topic.length);
        Errors.forCode(buffer.getShort()).maybeThrow();
        // The high watermark, the last stable offset and the log's start.
        skip(3 * Long.BYTES);
        if (buffer.getInt() > 0) {
            throw new IOException("the topic has aborted transactions");
        }
        // The size of the batches, which fill the rest.
        skip(Integer.BYTES);
    }

    private void checkBatches() throws IOException {
        while (buffer.remaining() >= AFTER_LENGTH) {
            int start = buffer.position(), size = AFTER_LENGTH + buffer.getInt(start + LENGTH);
            // The broker may cut the last batch short.
            if (size > buffer.remaining()) {
                return;
            }
            crc.reset();
            crc.update(buffer.slice(start + AFTER_CRC, size - AFTER_CRC));
            if ((int) crc.getValue() != buffer.getInt(start + CRC)) {
                throw new IOException("the batch at offset " + buffer.getLong(start) + " has a wrong CRC");
            }
            records += buffer.getInt(start + COUNT);
            offset = buffer.getLong(start) + buffer.getInt(start + LAST_DELTA) + 1;
            skip(size);
        }
    }
}
