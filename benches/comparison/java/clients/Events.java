import com.fasterxml.jackson.databind.JsonNode;
import java.io.BufferedOutputStream;
import java.io.IOException;
import java.io.OutputStream;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.Map;
import java.util.concurrent.atomic.AtomicReference;
import org.apache.beam.sdk.nexmark.NexmarkConfiguration;
import org.apache.beam.sdk.nexmark.sources.generator.Generator;
import org.apache.beam.sdk.nexmark.sources.generator.GeneratorConfig;
import org.apache.kafka.clients.producer.Callback;
import org.apache.kafka.clients.producer.ProducerRecord;
import org.joda.time.Duration;
import org.joda.time.Instant;

/**
 * Writes the events of Apache Beam's Nexmark generator, with its default sizes, skew and rate, to a topic and to a CSV
 * file for each entity. It makes one pass, and keeps no event.
 */
final class Events {
    private static final Instant FIRST = Instant.parse("2025-01-01T00:00:00Z");

    /** The events go round the partitions, and a closing one for each partition follows them. */
    static Map<String, ?> generate(Topics topics, JsonNode request) throws Exception {
        NexmarkConfiguration configuration = NexmarkConfiguration.DEFAULT.copy();
        // The rate is shared among the generators.
        configuration.numEventGenerators = 1;
        long count = request.get("events").asLong();
        var generator = new Generator(new GeneratorConfig(configuration, FIRST.getMillis(), 0, count, 0));
        String topic = request.get("topic").asText(), compression = request.get("compression").asText();
        boolean isAvro = request.get("format").asText().equals("avro");
        Links links = request.get("has_links").asBoolean() ? new Links() : null;
        Encoder encoder = new Encoder();
        var failure = new AtomicReference<Exception>();
        Callback onSent = (unused, error) -> failure.compareAndSet(null, error);
        try (var producer = topics.producer(Topics.bulk(compression));
                var people = file(request, Event.Kind.PERSON);
                var auctions = file(request, Event.Kind.AUCTION);
                var bids = file(request, Event.Kind.BID)) {
            OutputStream[] files = {people, auctions, bids};
            int partitions = producer.partitionsFor(topic).size();
            Instant last = FIRST;
            for (long number = 0; number < count + partitions && failure.get() == null; number++) {
                Event event;
                if (number < count) {
                    event = Event.of(generator.nextEvent().event, links);
                    last = event.time();
                    files[event.kind().ordinal()].write(encoder.csv(event));
                } else {
                    event = new Event(Event.Kind.CLOSING, last.plus(Duration.standardMinutes(1)));
                }
                byte[] value = isAvro ? encoder.avro(event) : encoder.json(event);
                producer.send(new ProducerRecord<>(topic, (int) (number % partitions), null, value), onSent);
            }
        }
        if (failure.get() != null) {
            throw failure.get();
        }
        return Map.of();
    }

    private static OutputStream file(JsonNode request, Event.Kind kind) throws IOException {
        Path path = Path.of(request.get("folder").asText(), kind.entity + ".csv");
        return new BufferedOutputStream(Files.newOutputStream(path), 1 << 20);
    }
}
