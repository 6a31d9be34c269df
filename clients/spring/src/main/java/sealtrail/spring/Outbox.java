package sealtrail.spring;

import static java.util.concurrent.TimeUnit.MILLISECONDS;

import java.time.Duration;
import java.util.ArrayDeque;
import java.util.ArrayList;
import java.util.Deque;
import java.util.List;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.ExecutionException;
import java.util.concurrent.Future;
import java.util.concurrent.TimeoutException;
import java.util.function.Supplier;
import org.apache.commons.logging.Log;
import org.apache.commons.logging.LogFactory;
import org.apache.kafka.clients.producer.Producer;
import org.apache.kafka.clients.producer.ProducerRecord;
import org.apache.kafka.common.KafkaException;
import org.apache.kafka.common.errors.RecordTooLargeException;
import org.springframework.core.NestedExceptionUtils;
import org.springframework.util.Assert;

/**
 * A bounded queue that keeps each message until Kafka confirms it. One thread empties it, as Kafka's
 * client blocks whoever sends while it knows no broker.
 */
final class Outbox implements AutoCloseable {
  static final long CAPACITY = 32 << 20;
  /** How long Kafka may be silent before the log says so. */
  static final Duration PATIENCE = Duration.ofSeconds(10);

  private static final Duration PAUSE = Duration.ofSeconds(1);
  private static final int BATCH = 1000;
  private static final Log LOG = LogFactory.getLog(Outbox.class);

  record Message(String id, byte[] sealed, CompletableFuture<Void> confirmed) {
    /** With the heap that the objects around the bytes take. */
    long size() {
      return sealed.length + 200L;
    }
  }

  private final Supplier<Producer<String, byte[]>> connect;
  private final String topic;
  private final Duration timeout;
  private final Thread sender = new Thread(this::run, "sealtrail-sender");
  // The sender's alone. Null until a client can be made.
  private Producer<String, byte[]> producer;
  private long nextWarning = System.nanoTime();

  // Guarded by this.
  private final Deque<Message> queue = new ArrayDeque<>();
  private long bytes;
  private long lost;
  private boolean closed;

  Outbox(Supplier<Producer<String, byte[]>> connect, String topic, Duration timeout) {
    this.connect = connect;
    this.topic = topic;
    this.timeout = timeout;
    try {
      producer = connect.get();
    } catch (KafkaException e) {
      // A name may not resolve while its brokers are down. Anything else is a wrong setting.
      if (!reason(e).contains("No resolvable bootstrap urls")) {
        throw new IllegalStateException(
            "Kafka's client refuses sealtrail.bootstrap-servers or sealtrail.kafka.*", e);
      }
      warn(reason(e));
    }
    sender.setDaemon(true);
    sender.start();
  }

  synchronized Message add(String id, byte[] sealed) {
    var message = new Message(id, sealed, new CompletableFuture<>());
    Assert.state(!closed, "The audit event was not sent: the application is shutting down");
    if (bytes + message.size() > CAPACITY) {
      throw new IllegalStateException(
          "The audit event was not sent: the queue is full, with %d events that wait for Kafka"
              .formatted(queue.size()));
    }
    queue.add(message);
    bytes += message.size();
    notifyAll();
    return message;
  }

  void await(Message message) {
    String unconfirmed = "Kafka has not confirmed the audit event " + message.id();
    try {
      message.confirmed().get(timeout.toMillis(), MILLISECONDS);
    } catch (ExecutionException e) {
      throw new IllegalStateException(unconfirmed + ": " + e.getCause().getMessage());
    } catch (TimeoutException e) {
      throw new IllegalStateException(unconfirmed + " within sealtrail.timeout; it stays queued");
    } catch (InterruptedException e) {
      Thread.currentThread().interrupt();
      throw new IllegalStateException(unconfirmed + " before an interrupt; it stays queued");
    }
  }

  @Override
  public void close() {
    synchronized (this) {
      if (closed) {
        return;
      }
      closed = true;
      notifyAll();
    }
    try {
      sender.join(timeout.toMillis());
      sender.interrupt();
      sender.join(PAUSE.toMillis());
    } catch (InterruptedException e) {
      sender.interrupt();
      Thread.currentThread().interrupt();
    }
    synchronized (this) {
      queue.forEach(message -> fail(message, "the application has shut down"));
      if (lost + queue.size() > 0) {
        LOG.error("Audit events lost, as Kafka never confirmed them: " + (lost + queue.size()));
      }
    }
  }

  private void run() {
    try {
      for (List<Message> batch = next(); !batch.isEmpty(); batch = next()) {
        try {
          send(batch);
        } catch (ExecutionException | RuntimeException | Error e) {
          // A client can fail for good, as when a right comes late. What it may have stored is
          // sent again under the same id, which the assembler recognises. The only thread that
          // sends must outlive a full heap too.
          warn(reason(e));
          disconnect();
          Thread.sleep(PAUSE.toMillis());
        }
      }
    } catch (InterruptedException e) {
      LOG.debug("The time to flush is over");
    } finally {
      disconnect();
    }
  }

  /** The oldest messages, which stay in the queue. None once it is closed and empty. */
  private synchronized List<Message> next() throws InterruptedException {
    while (queue.isEmpty() && !closed) {
      wait();
    }
    return queue.stream().limit(BATCH).toList();
  }

  private void send(List<Message> batch) throws ExecutionException, InterruptedException {
    if (producer == null) {
      producer = connect.get();
    }
    List<Future<?>> answers = new ArrayList<>();
    for (Message message : batch) {
      Future<?> answer = producer.send(new ProducerRecord<>(topic, message.id(), message.sealed()));
      answers.add(answer);
      // After a send that gave up on finding the topic, each further one would block as long.
      if (answer.isDone()) {
        break;
      }
    }
    for (int i = 0; i < answers.size(); i++) {
      settle(batch.get(i), answers.get(i));
    }
  }

  private void settle(Message message, Future<?> answer)
      throws ExecutionException, InterruptedException {
    while (!message.confirmed().isDone()) {
      try {
        answer.get(PATIENCE.toMillis(), MILLISECONDS);
        message.confirmed().complete(null);
      } catch (TimeoutException e) {
        warn("no answer");
      } catch (ExecutionException e) {
        if (!(e.getCause() instanceof RecordTooLargeException)) {
          throw e;
        }
        // It would hold up every later event for ever.
        String why = "it is too large for " + topic + "; raise max.message.bytes";
        LOG.error("The audit event " + message.id() + " is lost: " + why);
        fail(message, why);
      }
    }
    synchronized (this) {
      bytes -= queue.remove().size();
      lost += message.confirmed().isCompletedExceptionally() ? 1 : 0;
    }
  }

  private void disconnect() {
    Producer<String, byte[]> old = producer;
    producer = null;
    try {
      if (old != null) {
        old.close(Duration.ZERO);
      }
    } catch (KafkaException e) {
      LOG.debug("Kafka's client did not close: " + reason(e));
    }
  }

  private void warn(String why) {
    if (System.nanoTime() - nextWarning >= 0) {
      nextWarning = System.nanoTime() + PATIENCE.toNanos();
      LOG.warn("Audit events that wait for %s: %d (%s)".formatted(topic, waiting(), why));
    }
  }

  private synchronized int waiting() {
    return queue.size();
  }

  private static void fail(Message message, String why) {
    message.confirmed().completeExceptionally(new IllegalStateException(why));
  }

  /** It can quote nothing of an event, as Kafka's client only sees sealed ones. */
  private static String reason(Throwable failure) {
    return NestedExceptionUtils.getMostSpecificCause(failure).toString();
  }
}
