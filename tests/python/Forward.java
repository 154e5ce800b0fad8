// Runs Debezium's embedded engine with the properties in a file, and writes its records to Kafka as Kafka Connect would.

import io.debezium.engine.ChangeEvent;
import io.debezium.engine.DebeziumEngine;
import io.debezium.engine.format.Json;
import java.io.FileReader;
import java.nio.charset.StandardCharsets;
import java.util.ArrayList;
import java.util.Map;
import java.util.Properties;
import java.util.concurrent.Future;
import org.apache.kafka.clients.producer.KafkaProducer;
import org.apache.kafka.clients.producer.ProducerRecord;
import org.apache.kafka.common.serialization.StringSerializer;

public class Forward {
    public static void main(String[] arguments) throws Exception {
        var properties = new Properties();
        properties.load(new FileReader(arguments[0]));
        var config = Map.<String, Object>of("bootstrap.servers", arguments[1]);
        var producer = new KafkaProducer<>(config, new StringSerializer(), new StringSerializer());
        DebeziumEngine.ChangeConsumer<ChangeEvent<String, String>> forward = (events, committer) -> {
            var sent = new ArrayList<Future<?>>();
            for (var event : events) {
                var record = new ProducerRecord<>(event.destination(), event.key(), event.value());
                for (var header : event.<String>headers()) {
                    record.headers().add(header.getKey(), header.getValue().getBytes(StandardCharsets.UTF_8));
                }
                sent.add(producer.send(record));
            }
            for (var outcome : sent) {
                try {
                    outcome.get();
                } catch (java.util.concurrent.ExecutionException error) {
                    throw new IllegalStateException(error);
                }
            }
            for (var event : events) {
                committer.markProcessed(event);
            }
            committer.markBatchFinished();
        };
        DebeziumEngine.create(Json.class, Json.class, Json.class).using(properties).notifying(forward).build().run();
        System.exit(1);
    }
}
