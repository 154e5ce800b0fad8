import java.util.Map;

/** The harness's own Kafka clients, which in Python would be slower than what they measure. */
public final class Main {
    public static void main(String[] arguments) throws Exception {
        Topics topics = new Topics(arguments[0]);
        Calls.serve(Map.of(
                "generate", request -> Events.generate(topics, request),
                "floor", request -> Floor.read(topics, request),
                "fill", topics::fill,
                "release", topics::release,
                "dump", request -> Dump.write(topics, request),
                "pace", request -> new Pacer(topics, request).run()));
    }
}
