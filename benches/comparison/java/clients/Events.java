import com.fasterxml.jackson.databind.JsonNode;
import com.fasterxml.jackson.databind.node.ObjectNode;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.Map;
import org.apache.beam.sdk.nexmark.NexmarkConfiguration;
import org.apache.beam.sdk.nexmark.model.Event;
import org.apache.beam.sdk.nexmark.sources.generator.Generator;
import org.apache.beam.sdk.nexmark.sources.generator.GeneratorConfig;
import org.joda.time.Duration;
import org.joda.time.Instant;
import org.joda.time.format.DateTimeFormat;
import org.joda.time.format.DateTimeFormatter;

/** Writes the events of Apache Beam's Nexmark generator, with its default sizes, skew and rate, as lines of JSON. */
final class Events {
    private static final Instant FIRST = Instant.parse("2025-01-01T00:00:00Z");
    private static final DateTimeFormatter TIME = DateTimeFormat.forPattern("yyyy-MM-dd HH:mm:ss.SSS").withZoneUTC();
    private static final int PERSON = 0, AUCTION = 1, BID = 2, CLOSING = 3;

    /** The events are followed by one for each partition that no query reads, and whose time closes all windows. */
    static Map<String, ?> generate(JsonNode request) throws Exception {
        NexmarkConfiguration configuration = NexmarkConfiguration.DEFAULT.copy();
        // The rate is shared among the generators.
        configuration.numEventGenerators = 1;
        long count = request.get("events").asLong();
        var generator = new Generator(new GeneratorConfig(configuration, FIRST.getMillis(), 0, count, 0));
        Instant last = FIRST;
        try (var lines = Files.newBufferedWriter(Path.of(request.get("file").asText()))) {
            while (generator.hasNext()) {
                var next = generator.next();
                last = next.getTimestamp();
                lines.append(json(next.getValue()).toString()).append('\n');
            }
            for (int partition = 0; partition < request.get("partitions").asInt(); partition++) {
                lines.append(envelope(CLOSING, last.plus(Duration.standardMinutes(1))).toString()).append('\n');
            }
        }
        return Map.of();
    }

    private static ObjectNode envelope(int kind, Instant time) {
        return Calls.JSON.createObjectNode().put("kind", kind).put("date_time", TIME.print(time));
    }

    private static ObjectNode json(Event event) {
        ObjectNode json;
        if (event.newPerson != null) {
            var person = event.newPerson;
            json = envelope(PERSON, person.dateTime);
            json.putObject("new_person").put("id", person.id).put("name", person.name)
                    .put("email_address", person.emailAddress).put("credit_card", person.creditCard)
                    .put("city", person.city).put("state", person.state).put("extra", person.extra);
        } else if (event.newAuction != null) {
            var auction = event.newAuction;
            json = envelope(AUCTION, auction.dateTime);
            json.putObject("new_auction").put("id", auction.id).put("item_name", auction.itemName)
                    .put("description", auction.description).put("initial_bid", auction.initialBid)
                    .put("reserve", auction.reserve).put("expires", TIME.print(auction.expires))
                    .put("seller", auction.seller).put("category", auction.category).put("extra", auction.extra);
        } else {
            var bid = event.bid;
            json = envelope(BID, bid.dateTime);
            json.putObject("new_bid").put("auction", bid.auction).put("bidder", bid.bidder)
                    .put("price", bid.price).put("extra", bid.extra);
        }
        return json;
    }
}
