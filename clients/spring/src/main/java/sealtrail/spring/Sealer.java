package sealtrail.spring;

import static java.nio.charset.StandardCharsets.UTF_8;

import java.security.GeneralSecurityException;
import java.security.MessageDigest;
import java.security.SecureRandom;
import java.time.Duration;
import java.util.Arrays;
import java.util.Base64;
import java.util.function.LongSupplier;
import org.springframework.util.Assert;

/** Wraps messages as "Sealed intake" in docs/format.md says. */
final class Sealer {
  private static final String PREFIX = "sealtrail-intake-";
  private static final byte[] MAGIC = {(byte) 0xC3, 0x53, 0x01};
  private static final long SESSION_NANOS = Duration.ofHours(1).toNanos();

  private record Session(byte[] key, byte[] header, long began) {}

  private final byte[] keyId;
  private final byte[] publicKey;
  private final byte[] info;
  private final SecureRandom random;
  private final LongSupplier nanos;
  private volatile Session session;

  /** No message quotes {@code intakeKey}, which may be a private key given by mistake. */
  Sealer(String intakeKey, String trail, SecureRandom random, LongSupplier nanos) {
    this.info = ("sealtrail intake v1\n" + trail).getBytes(UTF_8);
    this.random = random;
    this.nanos = nanos;
    String text = intakeKey.strip();
    Assert.state(
        text.startsWith(PREFIX),
        "Set sealtrail.intake-key to the text of keys/intake-N.pub, which starts with " + PREFIX);
    String mistyped = "sealtrail.intake-key is mistyped or cut short: copy keys/intake-N.pub again";
    Assert.state(text.matches(PREFIX + "[\\w-]{60}"), mistyped);
    byte[] bytes = Base64.getUrlDecoder().decode(text.substring(PREFIX.length()));
    keyId = Arrays.copyOf(bytes, 8);
    publicKey = Arrays.copyOfRange(bytes, 8, 40);
    try {
      byte[] sum = MessageDigest.getInstance("SHA-256").digest(Arrays.copyOf(bytes, 40));
      Assert.state(Arrays.equals(sum, 0, 5, bytes, 40, 45), mistyped);
      session = newSession();
    } catch (GeneralSecurityException e) {
      throw new IllegalStateException("sealtrail.intake-key cannot be used to seal", e);
    }
  }

  byte[] seal(byte[] message) {
    try {
      Session current = session;
      if (nanos.getAsLong() - current.began() >= SESSION_NANOS) {
        // Threads that race here each make a sound session, and the last one stays.
        current = newSession();
        session = current;
      }
      byte[] nonce = draw(12);
      return Hpke.join(current.header(), nonce, Hpke.gcm(current.key(), nonce, message));
    } catch (GeneralSecurityException e) {
      throw new IllegalStateException("The audit event was not sent: it could not be sealed", e);
    }
  }

  private Session newSession() throws GeneralSecurityException {
    byte[] key = draw(32);
    byte[] header = Hpke.join(MAGIC, keyId, Hpke.seal(publicKey, draw(32), info, key));
    return new Session(key, header, nanos.getAsLong());
  }

  private byte[] draw(int length) {
    byte[] bytes = new byte[length];
    random.nextBytes(bytes);
    return bytes;
  }
}
