import com.fasterxml.jackson.databind.JsonNode;
import java.time.Duration;
import java.util.Map;
import java.util.concurrent.TimeoutException;
import org.apache.kafka.streams.KafkaStreams;
import org.apache.kafka.streams.StreamsConfig;
import org.apache.kafka.streams.Topology;

/** Runs one Kafka Streams application at a time. */
public final class Main {
    private KafkaStreams application;

    public static void main(String[] arguments) throws Exception {
        Main streams = new Main();
        Calls.serve(Map.of(
                "totals", request -> streams.start(request, Keyed.plan(request, Totals::new)),
                "signatures", request -> streams.start(request, Keyed.plan(request, Signatures::new)),
                "check", request -> streams.check(),
                "stop", request -> streams.stop()));
    }

    /** Returns once every thread has tasks, and runs them. */
    private Map<String, ?> start(JsonNode request, Topology plan) throws InterruptedException {
        application = new KafkaStreams(plan, new StreamsConfig(Calls.texts(request.get("settings"))));
        application.start();
        while (application.state() != KafkaStreams.State.RUNNING
                || application.metadataForLocalThreads().stream().anyMatch(thread -> thread.activeTasks().isEmpty())) {
            check();
            Thread.sleep(100);
        }
        return Map.of();
    }

    private Map<String, ?> check() {
        if (!application.state().isRunningOrRebalancing()) {
            throw new IllegalStateException("the application is in the state " + application.state());
        }
        return Map.of();
    }

    private Map<String, ?> stop() throws TimeoutException {
        check();
        if (!application.close(Duration.ofSeconds(60))) {
            throw new TimeoutException("the application did not stop");
        }
        application = null;
        return Map.of();
    }
}
