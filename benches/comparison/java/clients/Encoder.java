import static java.nio.charset.StandardCharsets.UTF_8;

import com.fasterxml.jackson.core.JsonGenerator;
import com.fasterxml.jackson.core.util.ByteArrayBuilder;
import java.io.IOException;
import org.joda.time.Instant;
import org.joda.time.format.DateTimeFormat;
import org.joda.time.format.DateTimeFormatter;

/** Spells an event as JSON or Avro for the topic, and as a line for DuckDB. It is for one thread. */
final class Encoder {
    private static final DateTimeFormatter TIME = DateTimeFormat.forPattern("yyyy-MM-dd HH:mm:ss.SSS").withZoneUTC();
    /** The branches of Avro's `["null", type]`. */
    private static final int ABSENT = 0, PRESENT = 1;

    private final ByteArrayBuilder bytes = new ByteArrayBuilder(4096);
    private final JsonGenerator json;
    private final StringBuilder line = new StringBuilder();
    private Instant lastTime;
    private String lastTimeText;

    Encoder() throws IOException {
        json = Calls.JSON.createGenerator(bytes).setRootValueSeparator(null);
    }

    /** Ten events in a row share a time, so the last one's text is kept. */
    private String text(Instant time) {
        if (!time.equals(lastTime)) {
            lastTime = time;
            lastTimeText = TIME.print(time);
        }
        return lastTimeText;
    }

    byte[] json(Event event) throws IOException {
        bytes.reset();
        json.writeStartObject();
        json.writeNumberField("kind", event.kind().ordinal());
        json.writeStringField("date_time", text(event.time()));
        if (event.kind() != Event.Kind.CLOSING) {
            json.writeObjectFieldStart(event.kind().member);
            for (int field = 0; field < event.values().length; field++) {
                json.writeFieldName(event.kind().fields[field]);
                Object value = event.values()[field];
                if (value instanceof Long number) {
                    json.writeNumber(number);
                } else {
                    json.writeString(value instanceof Instant time ? text(time) : (String) value);
                }
            }
            json.writeEndObject();
        }
        json.writeEndObject();
        json.flush();
        return bytes.toByteArray();
    }

    /** A plain binary record, with the schema of `avro_schema` in nexmark/dialects.py. */
    byte[] avro(Event event) {
        bytes.reset();
        avroField((long) event.kind().ordinal());
        avroField(event.time());
        for (Event.Kind kind : Event.Kind.ENTITIES) {
            avroLong(kind == event.kind() ? PRESENT : ABSENT);
            if (kind == event.kind()) {
                for (Object value : event.values()) {
                    avroField(value);
                }
            }
        }
        return bytes.toByteArray();
    }

    private void avroField(Object value) {
        avroLong(PRESENT);
        if (value instanceof String text) {
            byte[] utf8 = text.getBytes(UTF_8);
            avroLong(utf8.length);
            bytes.write(utf8);
        } else {
            avroLong(value instanceof Instant time ? time.getMillis() : (Long) value);
        }
    }

    private void avroLong(long number) {
        long zigzag = (number << 1) ^ (number >> 63);
        for (; zigzag >>> 7 != 0; zigzag >>>= 7) {
            bytes.write((int) zigzag | 0x80);
        }
        bytes.write((int) zigzag);
    }

    /** The entity's fields and the event's time, between commas. The generator's texts need no quotes. */
    byte[] csv(Event event) {
        line.setLength(0);
        for (Object value : event.values()) {
            line.append(value instanceof Instant time ? text(time) : value).append(',');
        }
        return line.append(text(event.time())).append('\n').toString().getBytes(UTF_8);
    }
}
