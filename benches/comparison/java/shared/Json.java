import com.fasterxml.jackson.databind.ObjectReader;
import com.fasterxml.jackson.databind.ObjectWriter;
import java.io.IOException;
import java.io.UncheckedIOException;

/** Reads and writes the rows of one class as JSON, without checked exceptions. */
final class Json<T> {
    private final ObjectReader reader;
    private final ObjectWriter writer;

    Json(Class<T> type) {
        reader = Calls.JSON.readerFor(type);
        writer = Calls.JSON.writerFor(type);
    }

    T read(byte[] json) {
        try {
            return reader.readValue(json);
        } catch (IOException error) {
            throw new UncheckedIOException(error);
        }
    }

    byte[] write(T row) {
        try {
            return writer.writeValueAsBytes(row);
        } catch (IOException error) {
            throw new UncheckedIOException(error);
        }
    }
}
