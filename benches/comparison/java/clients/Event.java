import java.util.List;
import org.joda.time.Instant;

/**
 * One of Nexmark's events. `values` are those of its entity's fields, each a Long, a String or an Instant, in the order
 * of ENTITIES in nexmark/dialects.py. A bid has its last two only in an input with links.
 */
record Event(Event.Kind kind, Instant time, Object... values) {
    /** An event's `kind` is the ordinal. */
    enum Kind {
        PERSON("person", "id", "name", "email_address", "credit_card", "city", "state", "extra"),
        AUCTION("auction", "id", "item_name", "description", "initial_bid", "reserve", "expires", "seller", "category",
                "extra"),
        BID("bid", "auction", "bidder", "price", "extra", "channel", "url"),
        /** No query reads it, and its time closes all windows. */
        CLOSING("closing");

        static final List<Kind> ENTITIES = List.of(PERSON, AUCTION, BID);

        final String entity;
        final String member;
        final String[] fields;

        Kind(String entity, String... fields) {
            this.entity = entity;
            this.member = "new_" + entity;
            this.fields = fields;
        }
    }

    /** `links` is null for an input without them. */
    static Event of(org.apache.beam.sdk.nexmark.model.Event event, Links links) {
        if (event.newPerson != null) {
            var person = event.newPerson;
            return new Event(Kind.PERSON, person.dateTime, person.id, person.name, person.emailAddress,
                    person.creditCard, person.city, person.state, person.extra);
        }
        if (event.newAuction != null) {
            var auction = event.newAuction;
            return new Event(Kind.AUCTION, auction.dateTime, auction.id, auction.itemName, auction.description,
                    auction.initialBid, auction.reserve, auction.expires, auction.seller, auction.category,
                    auction.extra);
        }
        var bid = event.bid;
        if (links == null) {
            return new Event(Kind.BID, bid.dateTime, bid.auction, bid.bidder, bid.price, bid.extra);
        }
        var link = links.next();
        return new Event(Kind.BID, bid.dateTime, bid.auction, bid.bidder, bid.price, bid.extra, link.channel(),
                link.url());
    }
}
