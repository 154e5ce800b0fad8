import static java.nio.charset.StandardCharsets.UTF_8;

import com.fasterxml.jackson.databind.JsonNode;
import java.io.IOException;
import org.apache.flink.api.common.functions.OpenContext;
import org.apache.flink.api.common.state.ValueState;
import org.apache.flink.api.common.state.ValueStateDescriptor;
import org.apache.flink.streaming.api.environment.StreamExecutionEnvironment;
import org.apache.flink.streaming.api.functions.KeyedProcessFunction;
import org.apache.flink.util.Collector;

/** examples/totals.rs as a process function. */
public final class Totals extends KeyedProcessFunction<String, Purchase, Purchase.Total> {
    /** The number of purchases, and their cents. */
    private transient ValueState<long[]> state;

    @Override
    public void open(OpenContext context) {
        state = getRuntimeContext().getState(new ValueStateDescriptor<>("total", long[].class));
    }

    @Override
    public void processElement(Purchase purchase, Context context, Collector<Purchase.Total> out) throws IOException {
        long[] sums = state.value();
        if (sums == null) {
            sums = new long[2];
        }
        Purchase.Total total = purchase.after(sums[0], sums[1]);
        sums[0] = total.purchases;
        sums[1] = total.cents;
        state.update(sums);
        out.collect(total);
    }

    static void plan(StreamExecutionEnvironment job, JsonNode request) {
        var totals = Topics.read(job, request, Purchase.class, Purchase::fromJson)
                .keyBy(purchase -> purchase.customer)
                .process(new Totals());
        Topics.write(totals, request, total -> total.customer.getBytes(UTF_8), Purchase.Total::toJson);
    }
}
