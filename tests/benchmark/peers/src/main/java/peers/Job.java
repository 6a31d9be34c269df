package peers;

import java.io.File;
import java.io.IOException;
import java.io.Reader;
import java.nio.file.Files;
import java.nio.file.Path;
import java.security.GeneralSecurityException;
import java.util.HexFormat;
import java.util.Properties;
import javax.crypto.Mac;
import javax.crypto.spec.SecretKeySpec;
import org.apache.avro.Schema;

/** What the benchmark asks of a peer, and the meter that it reports with. */
final class Job {
    /** Avro's single-object header. */
    static final int HEADER = 10;
    /** A key id and a MAC end every canonical message. */
    static final int TAG = 24;

    final Properties settings = new Properties();
    private final long warmUp;
    private final long total;
    private long done;
    private long warmNanos;

    Job(String file) throws IOException {
        try (Reader reader = Files.newBufferedReader(Path.of(file))) {
            settings.load(reader);
        }
        warmUp = Long.parseLong(get("warm-up"));
        total = Long.parseLong(get("total"));
    }

    String get(String name) {
        return settings.getProperty(name);
    }

    Schema schema(String name) throws IOException {
        return new Schema.Parser().parse(new File(get("schemas"), name + ".avsc"));
    }

    static byte[] header(Schema schema) {
        return java.nio.ByteBuffer.allocate(HEADER).order(java.nio.ByteOrder.LITTLE_ENDIAN)
                .put((byte) 0xC3).put((byte) 1)
                .putLong(org.apache.avro.SchemaNormalization.parsingFingerprint64(schema)).array();
    }

    byte[] key() {
        return HexFormat.of().parseHex(get("key"));
    }

    Mac hmac() throws GeneralSecurityException {
        Mac mac = Mac.getInstance("HmacSHA256");
        mac.init(new SecretKeySpec(key(), "HmacSHA256"));
        return mac;
    }

    /** Counts an event, and says whether it was the last. */
    boolean count() {
        if (++done == warmUp) {
            warmNanos = cpuNanos();
        }
        return done == total;
    }

    /** Prints the whole process's CPU seconds for each event after the warm-up. */
    void report() {
        System.out.println((cpuNanos() - warmNanos) / 1e9 / (total - warmUp));
    }

    private static long cpuNanos() {
        return ProcessHandle.current().info().totalCpuDuration().orElseThrow().toNanos();
    }
}
