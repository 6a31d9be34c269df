package sealtrail.spring;

import java.time.Duration;
import java.time.temporal.ChronoUnit;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.Set;
import org.apache.kafka.common.serialization.ByteArraySerializer;
import org.apache.kafka.common.serialization.StringSerializer;
import org.springframework.boot.context.properties.ConfigurationProperties;
import org.springframework.boot.context.properties.bind.DefaultValue;
import org.springframework.boot.context.properties.bind.Name;
import org.springframework.boot.convert.DurationUnit;
import org.springframework.util.Assert;

/** The {@code sealtrail.*} properties. A released name stays for good. */
@ConfigurationProperties(prefix = "sealtrail", ignoreUnknownFields = false)
record Settings(
    @DefaultValue List<String> bootstrapServers,
    @DefaultValue("") String trail,
    @DefaultValue("") String intakeKey,
    @DefaultValue("") String topic,
    @Name("wait") boolean waits,
    @DefaultValue("10s") @DurationUnit(ChronoUnit.SECONDS) Duration timeout,
    @DefaultValue Map<String, String> kafka) {

  private static final Map<String, Object> FIXED =
      Map.of(
          "acks", "all",
          "enable.idempotence", true,
          // The client's own retries are the ones that the broker recognises.
          "retries", Integer.MAX_VALUE,
          "delivery.timeout.ms", Integer.MAX_VALUE,
          "max.block.ms", Outbox.PATIENCE.toMillis(),
          "max.request.size", 16 << 20,
          "buffer.memory", Outbox.CAPACITY,
          "key.serializer", StringSerializer.class,
          "value.serializer", ByteArraySerializer.class);

  // A repeat is recognised only in the partition that its key chose the first time.
  private static final Set<String> REFUSED =
      Set.of("bootstrap.servers", "transactional.id", "partitioner.class", "partitioner.ignore.keys");

  void check() {
    Assert.state(
        !bootstrapServers.isEmpty(), "Set sealtrail.bootstrap-servers to Kafka's host:port");
    Assert.state(
        trail.matches("[a-z0-9][a-z0-9-]{0,63}"),
        "Set sealtrail.trail to the trail's name: up to 64 lower-case letters, digits and '-'");
    Assert.state(topic.matches("[\\w.-]{0,249}"), "sealtrail.topic is not a Kafka topic's name");
    Assert.state(timeout.toMillis() > 0, "sealtrail.timeout must be more than zero");
    for (String name : kafka.keySet()) {
      Assert.state(
          !FIXED.containsKey(name) && !REFUSED.contains(name),
          "Remove sealtrail.kafka." + name + ": the starter's guarantees rest on its own value");
    }
  }

  String rawTopic() {
    return topic.isEmpty() ? "audit.raw." + trail : topic;
  }

  Map<String, Object> producer() {
    Map<String, Object> all = new HashMap<>(Map.of("enable.metrics.push", false));
    all.putAll(kafka);
    all.putAll(FIXED);
    all.put("bootstrap.servers", bootstrapServers);
    return all;
  }

  /** Leaves out Kafka's passwords. */
  @Override
  public String toString() {
    return "Settings[trail=" + trail + "]";
  }
}
