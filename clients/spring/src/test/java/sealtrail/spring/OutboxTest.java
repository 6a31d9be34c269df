package sealtrail.spring;

import static org.assertj.core.api.Assertions.assertThat;
import static org.assertj.core.api.Assertions.assertThatThrownBy;
import static org.awaitility.Awaitility.await;

import java.time.Duration;
import java.util.List;
import org.apache.kafka.clients.producer.MockProducer;
import org.apache.kafka.clients.producer.ProducerRecord;
import org.apache.kafka.common.errors.ClusterAuthorizationException;
import org.apache.kafka.common.errors.RecordTooLargeException;
import org.apache.kafka.common.serialization.ByteArraySerializer;
import org.apache.kafka.common.serialization.StringSerializer;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.api.Timeout;
import org.junit.jupiter.api.extension.ExtendWith;
import org.springframework.boot.test.system.CapturedOutput;
import org.springframework.boot.test.system.OutputCaptureExtension;

@Timeout(60)
@ExtendWith(OutputCaptureExtension.class)
class OutboxTest {
  private static final Duration LONG = Duration.ofSeconds(20);
  private static final byte[] BYTES = {1};

  private static MockProducer<String, byte[]> kafka(boolean answers) {
    return new MockProducer<>(answers, null, new StringSerializer(), new ByteArraySerializer());
  }

  private static List<String> keys(MockProducer<String, byte[]> kafka) {
    return kafka.history().stream().map(ProducerRecord::key).toList();
  }

  @Test
  void sendsAgainUnderTheSameIdWhatAFailedClientDidNotConfirm() {
    var first = kafka(false);
    var second = kafka(true);
    try (var outbox = new Outbox(List.of(first, second).iterator()::next, "raw", LONG)) {
      List.of("a", "b", "c").forEach(id -> outbox.add(id, BYTES));
      await().until(first::completeNext);
      await().until(() -> first.errorNext(new ClusterAuthorizationException("not yet")));
    }
    assertThat(first.closed()).isTrue();
    assertThat(keys(second)).containsExactly("b", "c");
  }

  @Test
  void aFullQueueIsAnErrorUntilKafkaConfirms() {
    var kafka = kafka(false);
    byte[] quarter = new byte[(int) Outbox.CAPACITY / 4];
    try (var outbox = new Outbox(() -> kafka, "raw", Duration.ofMillis(1))) {
      List.of("a", "b", "c").forEach(id -> outbox.add(id, quarter));
      await().until(() -> !kafka.history().isEmpty());
      assertThatThrownBy(() -> outbox.add("d", quarter)).hasMessageContaining("full, with 3 events");
      kafka.completeNext();
      await().ignoreExceptions().untilAsserted(() -> outbox.add("d", quarter));
    }
  }

  @Test
  void anEventThatIsTooLargeIsReportedAndHoldsUpNoOther(CapturedOutput log) {
    var kafka = kafka(false);
    try (var outbox = new Outbox(() -> kafka, "raw", LONG)) {
      var large = outbox.add("large", BYTES);
      var small = outbox.add("small", BYTES);
      await().until(() -> kafka.errorNext(new RecordTooLargeException()));
      await().until(kafka::completeNext);
      assertThatThrownBy(() -> outbox.await(large)).hasMessageContaining("too large");
      outbox.await(small);
    }
    assertThat(log).contains("event large is lost", "never confirmed them: 1");
  }

  @Test
  void closingFlushesAndThenRefuses(CapturedOutput log) {
    var kafka = kafka(true);
    var outbox = new Outbox(() -> kafka, "raw", LONG);
    for (int i = 0; i < 5000; i++) {
      outbox.add("id-" + i, BYTES);
    }
    outbox.close();
    assertThat(keys(kafka)).hasSize(5000).doesNotHaveDuplicates();
    assertThat(log).doesNotContain("lost");
    assertThatThrownBy(() -> outbox.add("late", BYTES)).hasMessageContaining("shutting down");
  }
}
