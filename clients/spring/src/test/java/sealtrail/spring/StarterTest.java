package sealtrail.spring;

import static org.assertj.core.api.Assertions.assertThat;
import static org.assertj.core.api.Assertions.assertThatThrownBy;
import static org.junit.jupiter.api.Assertions.assertTimeout;

import java.io.IOException;
import java.net.InetAddress;
import java.net.ServerSocket;
import java.time.Duration;
import java.util.Map;
import org.junit.jupiter.api.AfterEach;
import org.junit.jupiter.api.BeforeEach;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.api.Timeout;
import org.junit.jupiter.api.extension.ExtendWith;
import org.junit.jupiter.params.ParameterizedTest;
import org.junit.jupiter.params.provider.CsvSource;
import org.junit.jupiter.params.provider.ValueSource;
import org.springframework.boot.LazyInitializationBeanFactoryPostProcessor;
import org.springframework.boot.actuate.audit.AuditEvent;
import org.springframework.boot.actuate.audit.AuditEventRepository;
import org.springframework.boot.actuate.audit.InMemoryAuditEventRepository;
import org.springframework.boot.actuate.audit.listener.AuditApplicationEvent;
import org.springframework.boot.actuate.autoconfigure.audit.AuditAutoConfiguration;
import org.springframework.boot.autoconfigure.AutoConfigurations;
import org.springframework.boot.test.context.runner.ApplicationContextRunner;
import org.springframework.boot.test.system.CapturedOutput;
import org.springframework.boot.test.system.OutputCaptureExtension;

/** With Kafka's real client, and a broker that never answers. */
@Timeout(60)
@ExtendWith(OutputCaptureExtension.class)
class StarterTest {
  private static final String SECRET = "S3CR3T";
  private static final AuditEvent EVENT = new AuditEvent(SECRET, "TEST", Map.of(SECRET, SECRET));

  private final ApplicationContextRunner bare =
      new ApplicationContextRunner()
          .withConfiguration(
              AutoConfigurations.of(AuditAutoConfiguration.class, SealtrailAutoConfiguration.class));
  private ServerSocket silent;
  private ApplicationContextRunner application;

  @BeforeEach
  void listen() throws IOException {
    silent = new ServerSocket(0, 50, InetAddress.getByName("127.0.0.1"));
    application =
        bare.withPropertyValues(
            "sealtrail.bootstrap-servers=127.0.0.1:" + silent.getLocalPort(),
            "sealtrail.trail=logins",
            "sealtrail.intake-key=" + SealerTest.KEY,
            "sealtrail.timeout=200ms");
  }

  @AfterEach
  void nothingIsLeaked(CapturedOutput log) throws IOException {
    silent.close();
    assertThat(log).doesNotContain(SECRET);
  }

  @ParameterizedTest
  @ValueSource(strings = {"sealtrail.wait=false", "sealtrail.bootstrap-servers=kafka.invalid:9092"})
  void neverBlocksWithoutKafkaAndCountsWhatIsLost(String setting, CapturedOutput log) {
    application
        .withPropertyValues(setting)
        .run(
            context -> {
              assertTimeout(
                  Duration.ofSeconds(5),
                  () -> {
                    for (int i = 0; i < 100; i++) {
                      context.publishEvent(new AuditApplicationEvent(EVENT));
                    }
                  });
              assertThat(context.getBean(AuditEventRepository.class).find(null, null, null)).isEmpty();
            });
    assertThat(log).contains("Audit events lost, as Kafka never confirmed them: 100");
  }

  @Test
  void waitingThrowsWithoutAConfirmation() {
    application
        .withPropertyValues("sealtrail.wait=true")
        .run(
            context ->
                assertThatThrownBy(() -> context.publishEvent(new AuditApplicationEvent(EVENT)))
                    .hasMessageContaining("within sealtrail.timeout")
                    .hasMessageNotContaining(SECRET));
  }

  @Test
  void anEventThatTheAssemblerWouldRejectForItsSizeThrows() {
    var large = new AuditApplicationEvent("ada", "TEST", Map.of("text", "x".repeat(8 << 20)));
    application.run(
        context -> assertThatThrownBy(() -> context.publishEvent(large)).hasMessageEndingWith("8 MiB"));
  }

  @ParameterizedTest
  @CsvSource({
    "bootstrap-servers=, Set sealtrail.bootstrap-servers",
    "bootstrap-servers=no-port, refuses sealtrail.bootstrap-servers",
    "trail=, Set sealtrail.trail",
    "trail=Logins, Set sealtrail.trail",
    "intake-key=, Set sealtrail.intake-key",
    "intake-key=S3CR3T, Set sealtrail.intake-key",
    "intake-key=sealtrail-intake-S3CR3T, sealtrail.intake-key is mistyped",
    "topic=a b, sealtrail.topic is not",
    "timeout=0, sealtrail.timeout must",
    "wiat=true, were left unbound",
    "kafka.acks=1, Remove sealtrail.kafka.acks",
    "kafka.enable.idempotence=false, Remove sealtrail.kafka.enable.idempotence",
    "kafka.retries=0, Remove sealtrail.kafka.retries",
    "kafka.partitioner.ignore.keys=true, Remove sealtrail.kafka.partitioner.ignore.keys",
    "kafka.max.in.flight.requests.per.connection=100, sealtrail.kafka.*",
    "kafka.security.protocol=TLS, sealtrail.kafka.*",
  })
  void aWrongSettingFailsEvenALazyStart(String setting, String message) {
    application
        .withInitializer(
            it -> it.addBeanFactoryPostProcessor(new LazyInitializationBeanFactoryPostProcessor()))
        .withPropertyValues("sealtrail." + setting)
        .run(context -> assertThat(context).getFailure().hasStackTraceContaining(message));
  }

  @Test
  void noSettingsFailTheStart() {
    bare.run(context -> assertThat(context).getFailure().hasMessageContaining("Set sealtrail."));
  }

  @Test
  void passesOnTheTopicAndKafkasSettings() {
    application.run(
        context -> assertThat(context.getBean(Settings.class).rawTopic()).isEqualTo("audit.raw.logins"));
    application
        .withPropertyValues("sealtrail.topic=Own.audit", "sealtrail.kafka.ssl.key.password=" + SECRET)
        .run(
            context -> {
              Settings settings = context.getBean(Settings.class);
              assertThat(settings.rawTopic()).isEqualTo("Own.audit");
              assertThat(settings.producer())
                  .containsEntry("ssl.key.password", SECRET)
                  .containsEntry("acks", "all")
                  .containsEntry("enable.idempotence", true);
            });
  }

  @Test
  void givesWayToTheApplicationsOwnRepositoryAndSaysSo(CapturedOutput log) {
    application.run(context -> assertThat(log).doesNotContain("No audit event goes"));
    bare.withBean(InMemoryAuditEventRepository.class)
        .run(context -> assertThat(context).hasSingleBean(AuditEventRepository.class));
    assertThat(log).contains("No audit event goes to Sealtrail");
  }
}
