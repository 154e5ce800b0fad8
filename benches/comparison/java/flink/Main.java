import com.fasterxml.jackson.databind.JsonNode;
import java.util.Map;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.TimeUnit;
import java.util.function.Consumer;
import java.util.stream.StreamSupport;
import org.apache.flink.api.common.JobID;
import org.apache.flink.configuration.Configuration;
import org.apache.flink.configuration.CoreOptions;
import org.apache.flink.runtime.execution.ExecutionState;
import org.apache.flink.runtime.jobmaster.JobResult;
import org.apache.flink.runtime.minicluster.MiniCluster;
import org.apache.flink.runtime.minicluster.MiniClusterConfiguration;
import org.apache.flink.streaming.api.environment.StreamExecutionEnvironment;
import org.apache.flink.table.api.EnvironmentSettings;
import org.apache.flink.table.api.bridge.java.StreamTableEnvironment;

/** Runs one Flink job at a time, each on a new job manager and task manager inside this JVM. */
public final class Main {
    private MiniCluster cluster;
    private CompletableFuture<JobResult> result;

    public static void main(String[] arguments) throws Exception {
        Main flink = new Main();
        Calls.serve(Map.of(
                "sql", request -> flink.start(request, job -> plan(job, request)),
                "totals", request -> flink.start(request, job -> Totals.plan(job, request)),
                "signatures", request -> flink.start(request, job -> Signatures.plan(job, request)),
                "check", request -> flink.check(),
                "finish", request -> flink.finish(),
                "stop", request -> flink.stop()));
    }

    private static Configuration settings(JsonNode request) {
        return Configuration.fromMap(Calls.texts(request.get("settings")));
    }

    private static void plan(StreamExecutionEnvironment job, JsonNode request) {
        var tables = StreamTableEnvironment.create(
                job, EnvironmentSettings.newInstance().inStreamingMode().withConfiguration(settings(request)).build());
        request.get("definitions").forEach(statement -> tables.executeSql(statement.asText()));
        String insert = request.get("insert").asText();
        tables.createStatementSet().addInsertSql(insert).attachAsDataStream();
    }

    /** Returns once every task runs, with the time at which the last began to. */
    private Map<String, ?> start(JsonNode request, Consumer<StreamExecutionEnvironment> plan) throws Exception {
        Configuration settings = settings(request);
        var job = new StreamExecutionEnvironment(settings);
        plan.accept(job);
        cluster = new MiniCluster(new MiniClusterConfiguration.Builder()
                .setConfiguration(settings)
                .setCommonBindAddress("127.0.0.1")
                .setNumSlotsPerTaskManager(settings.get(CoreOptions.DEFAULT_PARALLELISM))
                .build());
        cluster.start();
        JobID id = cluster.submitJob(job.getStreamGraph().getJobGraph()).get().getJobID();
        result = cluster.requestJobResult(id);
        while (true) {
            check();
            var tasks = cluster.getArchivedExecutionGraph(id).get().getAllExecutionVertices();
            var times = StreamSupport.stream(tasks.spliterator(), false)
                    .mapToLong(task -> task.getStateTimestamp(ExecutionState.RUNNING))
                    .summaryStatistics();
            if (times.getCount() > 0 && times.getMin() > 0) {
                return Map.of("running_ms", times.getMax());
            }
            Thread.sleep(100);
        }
    }

    /** Waits for a job over bounded input to end, and throws the cause if it failed. */
    private Map<String, ?> finish() throws Exception {
        result.get().toJobExecutionResult(Main.class.getClassLoader());
        return Map.of();
    }

    private Map<String, ?> check() throws Exception {
        return result.isDone() ? finish() : Map.of();
    }

    private Map<String, ?> stop() throws Exception {
        check();
        cluster.closeAsync().get(60, TimeUnit.SECONDS);
        cluster = null;
        return Map.of();
    }
}
