package peers;

import com.fasterxml.jackson.core.JsonFactory;
import com.fasterxml.jackson.core.JsonGenerator;
import com.fasterxml.jackson.core.JsonParser;
import com.fasterxml.jackson.core.JsonToken;
import com.github.luben.zstd.ZstdCompressCtx;
import java.io.ByteArrayOutputStream;
import java.io.IOException;
import java.nio.ByteBuffer;
import java.nio.charset.StandardCharsets;
import java.security.GeneralSecurityException;
import java.security.SecureRandom;
import java.util.HashMap;
import java.util.HexFormat;
import java.util.Map;
import javax.crypto.Cipher;
import javax.crypto.Mac;
import javax.crypto.spec.GCMParameterSpec;
import javax.crypto.spec.SecretKeySpec;
import org.apache.avro.generic.GenericRecord;
import org.apache.avro.util.Utf8;

/** One streaming pass over an event: clear fields are copied, and the others sealed. */
final class Splitter {
    private static final class Rule {
        final Map<String, Rule> below = new HashMap<>();
        Utf8 path;
        String treatment = "";
        String column;
    }

    private static final int COMPRESS_FROM = 512;

    private final ZstdCompressCtx zstd;
    private final byte[] packed = new byte[1 << 20];
    private final JsonFactory json = new JsonFactory();
    private final ByteArrayOutputStream clear = new ByteArrayOutputStream();
    private final Rule root = new Rule();
    private final Cipher cipher = Cipher.getInstance("AES/GCM/NoPadding");
    private final SecretKeySpec dataKey;
    private final Mac pseudonyms;
    private final ByteBuffer nonce = ByteBuffer.allocate(12);
    private final Map<Utf8, ByteBuffer> secure = new HashMap<>();
    private long uses;
    private byte[] source;
    private int start;
    private GenericRecord record;

    Splitter(Job job) throws GeneralSecurityException {
        dataKey = new SecretKeySpec(new SecureRandom().generateSeed(32), "AES");
        pseudonyms = job.hmac();
        zstd = Boolean.parseBoolean(job.get("compresses")) ? new ZstdCompressCtx().setLevel(1) : null;
        for (String name : job.settings.stringPropertyNames()) {
            if (name.startsWith("field.")) {
                rule(name.substring("field.".length())).treatment = job.get(name);
            } else if (name.startsWith("column.")) {
                rule(job.get(name)).column = name.substring("column.".length());
            }
        }
    }

    private Rule rule(String path) {
        Rule rule = root;
        for (String key : path.split("\\.")) {
            rule = rule.below.computeIfAbsent(key, unused -> new Rule());
        }
        rule.path = new Utf8(path);
        return rule;
    }

    /** Fills the record's columns, actionData and secure from the JSON that ends this message. */
    void split(byte[] message, int from, GenericRecord into) throws IOException, GeneralSecurityException {
        source = message;
        start = from;
        record = into;
        clear.reset();
        secure.clear();
        try (JsonParser in = json.createParser(message, from, message.length - from);
                JsonGenerator out = json.createGenerator(clear)) {
            in.nextToken();
            copyObject(in, out, root);
        }
        record.put("actionData", new Utf8(clear.toByteArray()));
        record.put("secure", secure);
    }

    private void copyObject(JsonParser in, JsonGenerator out, Rule parent)
            throws IOException, GeneralSecurityException {
        out.writeStartObject();
        for (String key = in.nextFieldName(); key != null; key = in.nextFieldName()) {
            JsonToken token = in.nextToken();
            Rule rule = parent.below.get(key);
            if (rule == null) {
                seal(in, new Utf8(key));
            } else if (rule.treatment.equals("seal")) {
                seal(in, rule.path);
            } else if (rule.treatment.equals("pseudonym")) {
                byte[] digest = pseudonyms.doFinal(in.getText().getBytes(StandardCharsets.UTF_8));
                String pseudonym = HexFormat.of().formatHex(digest, 0, 16);
                out.writeStringField(key, pseudonym);
                record.put(rule.column, pseudonym);
                seal(in, rule.path);
            } else if (token == JsonToken.START_OBJECT) {
                out.writeFieldName(key);
                copyObject(in, out, rule);
            } else {
                if (rule.column != null) {
                    record.put(rule.column, in.getText());
                }
                out.writeFieldName(key);
                out.copyCurrentStructure(in);
            }
        }
        out.writeEndObject();
    }

    private void seal(JsonParser in, Utf8 path) throws IOException, GeneralSecurityException {
        int from = (int) in.currentTokenLocation().getByteOffset();
        in.skipChildren().finishToken();
        int length = (int) in.currentLocation().getByteOffset() - from;
        cipher.init(Cipher.ENCRYPT_MODE, dataKey, new GCMParameterSpec(128, nonce.putLong(4, ++uses).array()));
        Utf8 id = (Utf8) record.get("id");
        cipher.updateAAD(id.getBytes(), 0, id.getByteLength());
        cipher.updateAAD(path.getBytes(), 0, path.getByteLength());
        boolean isPacked = zstd != null && length >= COMPRESS_FROM;
        if (isPacked) {
            length = zstd.compressByteArray(packed, 0, packed.length, source, start + from, length);
        }
        byte[] sealed = new byte[4 + length + 16];
        System.arraycopy(nonce.array(), 8, sealed, 0, 4);
        cipher.doFinal(isPacked ? packed : source, isPacked ? 0 : start + from, length, sealed, 4);
        secure.put(path, ByteBuffer.wrap(sealed));
    }
}
