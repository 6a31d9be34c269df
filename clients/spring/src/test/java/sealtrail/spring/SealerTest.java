package sealtrail.spring;

import static java.nio.charset.StandardCharsets.UTF_8;
import static org.assertj.core.api.Assertions.assertThat;
import static org.assertj.core.api.Assertions.assertThatThrownBy;

import java.security.SecureRandom;
import java.time.Duration;
import java.util.HashSet;
import java.util.HexFormat;
import java.util.Set;
import java.util.concurrent.atomic.AtomicLong;
import org.junit.jupiter.api.Test;

class SealerTest {
  /** Its private key is the bytes 0 to 31. */
  static final String KEY =
      "sealtrail-intake-AAGhoqOkpaaPQMWtto8lYkrlshTqdnpuyU2CnT17XhrRum8-ITgoX9KScFNw";

  private static final HexFormat HEX = HexFormat.of();
  private static final int HEADER = 3 + 8 + 32 + 48;

  private final AtomicLong nanos = new AtomicLong();

  private Sealer sealer(String key) {
    return new Sealer(key, "logins", new SecureRandom(), nanos::get);
  }

  /** The HPKE and AES-GCM of Python's `cryptography` open these bytes to "hello". */
  @Test
  void sealsWhatAnIndependentImplementationOpens() {
    var counting =
        new SecureRandom() {
          private static final long serialVersionUID = 1;
          private byte next = 100;

          @Override
          public void nextBytes(byte[] bytes) {
            for (int i = 0; i < bytes.length; i++) {
              bytes[i] = next++;
            }
          }
        };
    byte[] sealed = new Sealer(KEY, "logins", counting, nanos::get).seal("hello".getBytes(UTF_8));
    assertThat(HEX.formatHex(sealed))
        .isEqualTo(
            "c353010001a1a2a3a4a5a6"
                + "10c24f96ce36a3b54441013b54fc020736290e2d07853ba35228a35bc418ad2f"
                + "55b1b8a2dab2f70b4a76dfe10c3d8be8fee572f709d6d91ff7db3d6a49929ddc"
                + "f76dc56c53c85a0edb11d5467fa90741"
                + "a4a5a6a7a8a9aaabacadaeaf"
                + "7e5ce0e00cf9442543fdff5ade40d93b07854ab432");
  }

  /** After the fingerprint, as fastavro writes it from raw.avsc. */
  @Test
  void framesAsAvro() {
    byte[] frame = Repository.frame("id-1", "x".repeat(9000).getBytes(UTF_8));
    assertThat(HEX.formatHex(frame))
        .isEqualTo("c301b304db0d0c96f577" + "0869642d3100d08c01" + "78".repeat(9000));
  }

  @Test
  void drawsANonceForEachMessageAndASessionEachHour() {
    Sealer sealer = sealer(KEY);
    Set<String> headers = new HashSet<>();
    Set<String> nonces = new HashSet<>();
    for (int minute = 0; minute < 180; minute++) {
      nanos.set(Duration.ofMinutes(minute).toNanos());
      byte[] sealed = sealer.seal(new byte[0]);
      headers.add(HEX.formatHex(sealed, 0, HEADER));
      nonces.add(HEX.formatHex(sealed, HEADER, HEADER + 12));
      assertThat(headers).hasSize(1 + minute / 60);
    }
    assertThat(nonces).hasSize(180);
  }

  @Test
  void refusesAKeyWithAnyCharacterWrongOrMissing() {
    sealer(KEY + "\n");
    for (int i = 0; i < KEY.length(); i++) {
      for (String typed : new String[] {KEY.charAt(i) == 'x' ? "y" : "x", "", "+"}) {
        String wrong = KEY.substring(0, i) + typed + KEY.substring(i + 1);
        assertThatThrownBy(() -> sealer(wrong))
            .hasMessageContainingAll("sealtrail.intake-key", "intake-N.pub")
            .hasMessageNotContaining(wrong);
      }
    }
  }

  @Test
  void refusesAKeyThatAnyoneCouldOpen() {
    String zero = "sealtrail-intake-AAGhoqOkpaY" + "A".repeat(42) + "McKS2aZ";
    assertThatThrownBy(() -> sealer(zero)).hasMessage("sealtrail.intake-key cannot be used to seal");
  }
}
