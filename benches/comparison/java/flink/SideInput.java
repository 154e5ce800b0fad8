import java.util.HashMap;
import java.util.Map;
import org.apache.flink.table.functions.FunctionContext;
import org.apache.flink.table.functions.TableFunction;

/**
 * The table `side_input` of nexmark/dialects.py, in memory. Flink has no lookup connector without another server, and a
 * regular join would keep every bid.
 */
public final class SideInput extends TableFunction<String> {
    private final Map<Long, String> labels = new HashMap<>();

    @Override
    public void open(FunctionContext context) {
        for (long id = 0; id < 10_000; id++) {
            labels.put(id, "label-" + id);
        }
    }

    public void eval(Long id) {
        String label = labels.get(id);
        if (label != null) {
            collect(label);
        }
    }
}
