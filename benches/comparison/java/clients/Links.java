import java.util.Random;

/**
 * Makes up the channel and the URL of each bid, which Beam's generator lacks. Half of the bids come through four named
 * channels, and the rest through 10,000 numbered ones, nine in ten of which have an id in their URL.
 */
final class Links {
    record Link(String channel, String url) {}

    private static final String[] NAMES = {"Apple", "Google", "Facebook", "Baidu"};

    private final Random random = new Random(0);
    private final Link[] named = new Link[NAMES.length];
    private final Link[] numbered = new Link[10_000];

    Links() {
        for (int number = 0; number < named.length; number++) {
            named[number] = new Link(NAMES[number], url());
        }
        for (int number = 0; number < numbered.length; number++) {
            String id = number % 10 == 0 ? "" : "&channel_id=" + random.nextInt(Integer.MAX_VALUE);
            numbered[number] = new Link("channel-" + number, url() + id);
        }
    }

    Link next() {
        Link[] links = random.nextBoolean() ? named : numbered;
        return links[random.nextInt(links.length)];
    }

    private String url() {
        return "https://www.example.com/" + folder() + folder() + folder() + "item.htm?query=1";
    }

    private String folder() {
        return Integer.toString(random.nextInt(50_000_000), Character.MAX_RADIX) + "/";
    }
}
