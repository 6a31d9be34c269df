import java.time.ZonedDateTime;
import java.util.Map;
import java.util.UUID;
import org.apache.kafka.clients.producer.KafkaProducer;
import org.apache.kafka.clients.producer.ProducerRecord;
import org.apache.kafka.common.serialization.StringSerializer;

/** Publishes one audit event with kafka-clients: Publish BROKERS TRAIL */
public final class Publish {
  private Publish() {}

  public static void main(String[] args) throws Exception {
    String id = UUID.randomUUID().toString();
    // Values from outside need a JSON library. These two cannot hold a quote.
    String event =
        """
        {"id": "%s", "timeStamp": "%s", "agentID": {"id": "java"},
         "actionData": {"action": "transfer"}, "secure": {"account": "XX00 0000 0000"}}"""
            .formatted(id, ZonedDateTime.now());

    Map<String, Object> settings = Map.of("bootstrap.servers", args[0], "enable.idempotence", true);
    try (var producer = new KafkaProducer<>(settings, new StringSerializer(), new StringSerializer())) {
      // With the id as its key, a repeat reaches the same partition and counts as a duplicate.
      producer.send(new ProducerRecord<>("audit.raw." + args[1], id, event)).get();
    }
  }
}
