import static java.nio.charset.StandardCharsets.UTF_8;

import com.fasterxml.jackson.databind.JsonNode;
import java.io.IOException;
import org.apache.flink.api.common.functions.OpenContext;
import org.apache.flink.api.common.state.ValueState;
import org.apache.flink.api.common.state.ValueStateDescriptor;
import org.apache.flink.api.common.typeutils.base.array.BytePrimitiveArraySerializer;
import org.apache.flink.streaming.api.environment.StreamExecutionEnvironment;
import org.apache.flink.streaming.api.functions.KeyedProcessFunction;
import org.apache.flink.util.Collector;

/** examples/signatures.rs as a process function. */
public final class Signatures extends KeyedProcessFunction<String, Signature.Purchase, Signature.Bucket> {
    private transient ValueState<byte[]> state;

    @Override
    public void open(OpenContext context) {
        var descriptor = new ValueStateDescriptor<>("signature", BytePrimitiveArraySerializer.INSTANCE);
        state = getRuntimeContext().getState(descriptor);
    }

    @Override
    public void processElement(Signature.Purchase purchase, Context context, Collector<Signature.Bucket> out)
            throws IOException {
        byte[] stored = state.value();
        byte[] signature = stored == null ? new byte[Signature.BYTES] : stored;
        Signature.Bucket bucket = Signature.add(signature, purchase);
        state.update(signature);
        out.collect(bucket);
    }

    static void plan(StreamExecutionEnvironment job, JsonNode request) {
        var buckets = Topics.read(job, request, Signature.Purchase.class, json -> Signature.PURCHASES.read(json))
                .keyBy(purchase -> purchase.customer)
                .process(new Signatures());
        Topics.write(buckets, request, row -> row.customer.getBytes(UTF_8), row -> Signature.BUCKETS.write(row));
    }
}
