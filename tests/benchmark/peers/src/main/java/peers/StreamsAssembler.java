package peers;

import java.io.ByteArrayOutputStream;
import java.io.IOException;
import java.nio.ByteBuffer;
import java.security.GeneralSecurityException;
import java.security.MessageDigest;
import java.time.Instant;
import java.time.temporal.ChronoUnit;
import java.util.List;
import java.util.Properties;
import javax.crypto.Mac;
import org.apache.avro.Schema;
import org.apache.avro.generic.GenericData;
import org.apache.avro.generic.GenericDatumWriter;
import org.apache.avro.generic.GenericRecord;
import org.apache.avro.io.BinaryDecoder;
import org.apache.avro.io.BinaryEncoder;
import org.apache.avro.io.DecoderFactory;
import org.apache.avro.io.EncoderFactory;
import org.apache.avro.util.Utf8;
import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.streams.KafkaStreams;
import org.apache.kafka.streams.StreamsBuilder;
import org.apache.kafka.streams.StreamsConfig;
import org.apache.kafka.streams.kstream.Consumed;
import org.apache.kafka.streams.kstream.Produced;

/** The assembler that a team would write with Kafka Streams. It has one stream thread. */
public final class StreamsAssembler {
    private static final List<String> OPTIONAL = List.of("type", "action", "outcome", "source", "resource", "actor", "subject");

    private final Job job;
    private final Splitter splitter;
    private final GenericRecord record;
    private final GenericDatumWriter<GenericRecord> writer;
    private final byte[] header;
    private final byte[] topicId = new byte[16];
    private final Mac mac;
    private final MessageDigest sha = MessageDigest.getInstance("SHA-256");
    private final Buffer buffer = new Buffer();
    private final BinaryEncoder out = EncoderFactory.get().binaryEncoder(buffer, null);
    private BinaryDecoder in;
    private long position;

    private static final class Buffer extends ByteArrayOutputStream {
        byte[] bytes() {
            return buf;
        }
    }

    private StreamsAssembler(Job job) throws IOException, GeneralSecurityException {
        this.job = job;
        Schema schema = job.schema("record");
        splitter = new Splitter(job);
        writer = new GenericDatumWriter<>(schema);
        header = Job.header(job.schema("canonical"));
        mac = job.hmac();
        record = new GenericData.Record(schema);
        record.put("kind", new GenericData.EnumSymbol(schema.getField("kind").schema(), "event"));
        record.put("agentID", new Utf8("{}"));
        record.put("profile", new Utf8("peer"));
        record.put("origin", new Utf8("peer"));
        record.put("keyRef", ByteBuffer.allocate(63));
    }

    private byte[] assemble(byte[] raw) throws IOException, GeneralSecurityException {
        in = DecoderFactory.get().binaryDecoder(raw, Job.HEADER, raw.length - Job.HEADER, in);
        Utf8 id = in.readString(null);
        if (in.readIndex() == 1) {
            in.skipString();
        }
        OPTIONAL.forEach(column -> record.put(column, null));
        record.put("id", id);
        record.put("correlationID", id);
        splitter.split(raw, raw.length - in.readInt(), record);
        Instant time = Instant.parse((String) record.get("timeStamp"));
        record.put("timeStamp", time.getEpochSecond() * 1_000_000 + time.getNano() / 1000);
        record.put("recordedAt", ChronoUnit.MICROS.between(Instant.EPOCH, Instant.now()));
        record.put("position", position);

        buffer.reset();
        out.writeFixed(header);
        out.writeFixed(topicId);
        out.writeLong(position);
        out.writeLong(++position);
        out.writeLong(1);
        out.writeEnum(0);
        out.writeIndex(1);
        out.flush();
        int head = buffer.size();
        writer.write(record, out);
        out.flush();
        sha.update(buffer.bytes(), head, buffer.size() - head);
        mac.update(buffer.bytes(), 0, head);
        buffer.write(mac.doFinal(sha.digest()), 0, Job.TAG);
        if (job.count()) {
            job.report();
        }
        return buffer.toByteArray();
    }

    public static void main(String[] arguments) throws IOException, GeneralSecurityException {
        Job job = new Job(arguments[0]);
        StreamsAssembler assembler = new StreamsAssembler(job);
        StreamsBuilder builder = new StreamsBuilder();
        builder.stream(job.get("from"), Consumed.with(Serdes.ByteArray(), Serdes.ByteArray()))
                .mapValues(raw -> {
                    try {
                        return assembler.assemble(raw);
                    } catch (IOException | GeneralSecurityException error) {
                        throw new IllegalStateException(error);
                    }
                })
                .to(job.get("to"), Produced.with(Serdes.ByteArray(), Serdes.ByteArray()));

        Properties settings = new Properties();
        settings.put("application.id", job.get("group"));
        settings.put("bootstrap.servers", job.get("brokers"));
        settings.put("state.dir", job.get("folder"));
        settings.put("processing.guarantee", StreamsConfig.EXACTLY_ONCE_V2);
        settings.put("enable.metrics.push", false);
        settings.put("producer.compression.type", "lz4");
        settings.put("producer.batch.size", 256 << 10);
        settings.put("consumer.receive.buffer.bytes", 1 << 20);
        new KafkaStreams(builder.build(), settings).start();
    }
}
