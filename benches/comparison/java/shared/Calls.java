import com.fasterxml.jackson.databind.JsonNode;
import com.fasterxml.jackson.databind.ObjectMapper;
import java.io.BufferedReader;
import java.io.InputStreamReader;
import java.io.PrintStream;
import java.nio.charset.StandardCharsets;
import java.util.HashMap;
import java.util.Map;

/** Answers each line of JSON on stdin with one on stdout, and ends the JVM when stdin closes. */
final class Calls {
    static final ObjectMapper JSON = new ObjectMapper();

    interface Call {
        Map<String, ?> answer(JsonNode request) throws Exception;
    }

    static void serve(Map<String, Call> own) throws Exception {
        PrintStream replies = System.out;
        System.setOut(System.err);
        Heap heap = new Heap();
        Map<String, Call> calls = new HashMap<>(own);
        calls.put("collect", request -> heap.collect());
        calls.put("heap", request -> heap.peak());
        calls.put("pauses", request -> heap.pauses());

        var requests = new BufferedReader(new InputStreamReader(System.in, StandardCharsets.UTF_8));
        for (String line; (line = requests.readLine()) != null; ) {
            Map<String, ?> reply;
            try {
                JsonNode request = JSON.readTree(line);
                reply = calls.get(request.get("call").asText()).answer(request);
            } catch (Throwable error) {
                error.printStackTrace();
                while (error.getCause() != null) {
                    error = error.getCause();
                }
                reply = Map.of("error", error.toString());
            }
            replies.println(JSON.writeValueAsString(reply));
            replies.flush();
        }
        Runtime.getRuntime().halt(0);
    }

    /** The members of an object, as text. */
    static Map<String, String> texts(JsonNode object) {
        Map<String, String> texts = new HashMap<>();
        object.properties().forEach(member -> texts.put(member.getKey(), member.getValue().asText()));
        return texts;
    }
}
