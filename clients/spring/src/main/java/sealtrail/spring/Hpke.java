package sealtrail.spring;

import static java.nio.charset.StandardCharsets.US_ASCII;

import java.io.ByteArrayOutputStream;
import java.security.GeneralSecurityException;
import java.security.KeyFactory;
import java.security.spec.NamedParameterSpec;
import java.security.spec.X509EncodedKeySpec;
import java.security.spec.XECPrivateKeySpec;
import java.util.Arrays;
import java.util.HexFormat;
import javax.crypto.Cipher;
import javax.crypto.KeyAgreement;
import javax.crypto.Mac;
import javax.crypto.spec.GCMParameterSpec;
import javax.crypto.spec.SecretKeySpec;

/** RFC 9180's single-shot base mode with X25519, HKDF-SHA256 and AES-256-GCM, and no aad. */
final class Hpke {
  private static final byte[] KEM = join(ascii("KEM"), hex("0020"));
  private static final byte[] SUITE = join(ascii("HPKE"), hex("002000010002"));
  private static final byte[] X509_PREFIX = hex("302a300506032b656e032100");
  private static final byte[] BASE_POINT = Arrays.copyOf(new byte[] {9}, 32);
  private static final byte[] NOTHING = {};
  // What HKDF takes for an empty salt. The JDK refuses an empty key.
  private static final byte[] NO_SALT = new byte[32];

  private Hpke() {}

  /** Returns enc ‖ ciphertext. {@code ephemeral} is 32 random bytes that are used only once. */
  static byte[] seal(byte[] recipient, byte[] ephemeral, byte[] info, byte[] text)
      throws GeneralSecurityException {
    byte[] enc = x25519(ephemeral, BASE_POINT);
    byte[] agreed = extract(KEM, NO_SALT, "eae_prk", x25519(ephemeral, recipient));
    byte[] shared = expand(KEM, agreed, "shared_secret", join(enc, recipient), 32);
    byte[] context =
        join(
            hex("00"),
            extract(SUITE, NO_SALT, "psk_id_hash", NOTHING),
            extract(SUITE, NO_SALT, "info_hash", info));
    byte[] secret = extract(SUITE, shared, "secret", NOTHING);
    byte[] key = expand(SUITE, secret, "key", context, 32);
    return join(enc, gcm(key, expand(SUITE, secret, "base_nonce", context, 12), text));
  }

  static byte[] gcm(byte[] key, byte[] nonce, byte[] text) throws GeneralSecurityException {
    Cipher cipher = Cipher.getInstance("AES/GCM/NoPadding");
    cipher.init(Cipher.ENCRYPT_MODE, new SecretKeySpec(key, "AES"), new GCMParameterSpec(128, nonce));
    return cipher.doFinal(text);
  }

  static byte[] join(byte[]... parts) {
    var out = new ByteArrayOutputStream();
    for (byte[] part : parts) {
      out.writeBytes(part);
    }
    return out.toByteArray();
  }

  /** The JDK refuses a point of small order, as the RFC requires. */
  private static byte[] x25519(byte[] scalar, byte[] point) throws GeneralSecurityException {
    KeyFactory keys = KeyFactory.getInstance("X25519");
    KeyAgreement agreement = KeyAgreement.getInstance("X25519");
    agreement.init(keys.generatePrivate(new XECPrivateKeySpec(NamedParameterSpec.X25519, scalar)));
    agreement.doPhase(keys.generatePublic(new X509EncodedKeySpec(join(X509_PREFIX, point))), true);
    return agreement.generateSecret();
  }

  private static byte[] extract(byte[] suite, byte[] salt, String label, byte[] material)
      throws GeneralSecurityException {
    return hmac(salt, join(ascii("HPKE-v1"), suite, ascii(label), material));
  }

  /** One block of HKDF-Expand, so at most 32 bytes. */
  private static byte[] expand(byte[] suite, byte[] key, String label, byte[] info, int length)
      throws GeneralSecurityException {
    byte[] size = {0, (byte) length};
    byte[] block = hmac(key, join(size, ascii("HPKE-v1"), suite, ascii(label), info, hex("01")));
    return Arrays.copyOf(block, length);
  }

  private static byte[] hmac(byte[] key, byte[] text) throws GeneralSecurityException {
    Mac mac = Mac.getInstance("HmacSHA256");
    mac.init(new SecretKeySpec(key, "HmacSHA256"));
    return mac.doFinal(text);
  }

  private static byte[] ascii(String text) {
    return text.getBytes(US_ASCII);
  }

  private static byte[] hex(String digits) {
    return HexFormat.of().parseHex(digits);
  }
}
