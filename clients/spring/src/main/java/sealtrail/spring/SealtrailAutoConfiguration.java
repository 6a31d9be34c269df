package sealtrail.spring;

import java.security.SecureRandom;
import org.apache.commons.logging.LogFactory;
import org.apache.kafka.clients.producer.KafkaProducer;
import org.springframework.beans.factory.SmartInitializingSingleton;
import org.springframework.boot.actuate.audit.AuditEventRepository;
import org.springframework.boot.actuate.autoconfigure.audit.AuditAutoConfiguration;
import org.springframework.boot.autoconfigure.AutoConfiguration;
import org.springframework.boot.autoconfigure.condition.ConditionalOnMissingBean;
import org.springframework.boot.context.properties.EnableConfigurationProperties;
import org.springframework.context.annotation.Bean;
import org.springframework.context.annotation.Lazy;

/** Makes a Sealtrail trail the application's {@link AuditEventRepository}, unless it has one. */
@AutoConfiguration(before = AuditAutoConfiguration.class)
@EnableConfigurationProperties(Settings.class)
public final class SealtrailAutoConfiguration {
  SealtrailAutoConfiguration() {}

  // Never lazy, so that wrong settings fail the start and not the first login.
  @Bean
  @Lazy(false)
  @ConditionalOnMissingBean(AuditEventRepository.class)
  Repository sealtrailAuditEventRepository(Settings settings) {
    settings.check();
    var sealer =
        new Sealer(settings.intakeKey(), settings.trail(), new SecureRandom(), System::nanoTime);
    var outbox =
        new Outbox(
            () -> new KafkaProducer<>(settings.producer()), settings.rawTopic(), settings.timeout());
    return new Repository(sealer, outbox, settings.waits());
  }

  @Bean
  @ConditionalOnMissingBean(Repository.class)
  SmartInitializingSingleton sealtrailUnusedWarning() {
    return () ->
        LogFactory.getLog(SealtrailAutoConfiguration.class)
            .warn("No audit event goes to Sealtrail: the application has its own AuditEventRepository");
  }
}
