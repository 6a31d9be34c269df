package sealtrail.spring;

import static java.nio.charset.StandardCharsets.UTF_8;

import java.io.ByteArrayOutputStream;
import java.time.Instant;
import java.util.HexFormat;
import java.util.List;
import java.util.UUID;
import org.springframework.boot.actuate.audit.AuditEvent;
import org.springframework.boot.actuate.audit.AuditEventRepository;
import org.springframework.util.Assert;

/** Gives each event an id, seals it in the caller's thread, and hands it to the outbox. */
final class Repository implements AuditEventRepository, AutoCloseable {
  private static final int EVENT_BYTES = 8 << 20;
  private static final byte[] RAW_SCHEMA = HexFormat.of().parseHex("C301B304DB0D0C96F577");

  private final Sealer sealer;
  private final Outbox outbox;
  private final boolean waits;

  Repository(Sealer sealer, Outbox outbox, boolean waits) {
    this.sealer = sealer;
    this.outbox = outbox;
    this.waits = waits;
  }

  @Override
  public void add(AuditEvent event) {
    byte[] json = EventJson.write(event).getBytes(UTF_8);
    Assert.isTrue(json.length <= EVENT_BYTES, "The audit event was not sent: it is over 8 MiB");
    String id = UUID.randomUUID().toString();
    Outbox.Message message = outbox.add(id, sealer.seal(frame(id, json)));
    if (waits) {
      outbox.await(message);
    }
  }

  /** Finds nothing: the application cannot open what it has sealed. */
  @Override
  public List<AuditEvent> find(String principal, Instant after, String type) {
    return List.of();
  }

  @Override
  public void close() {
    outbox.close();
  }

  /** The single-object encoding of raw.avsc, with no traceparent. */
  static byte[] frame(String id, byte[] json) {
    var out = new ByteArrayOutputStream(json.length + 64);
    out.writeBytes(RAW_SCHEMA);
    writeString(out, id.getBytes(UTF_8));
    out.write(0);
    writeString(out, json);
    return out.toByteArray();
  }

  private static void writeString(ByteArrayOutputStream out, byte[] text) {
    int zigzag = text.length << 1;
    for (; zigzag > 0x7F; zigzag >>>= 7) {
      out.write(zigzag | 0x80);
    }
    out.write(zigzag);
    out.writeBytes(text);
  }
}
