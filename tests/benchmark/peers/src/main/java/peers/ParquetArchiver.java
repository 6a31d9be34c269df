package peers;

import java.io.IOException;
import java.nio.ByteBuffer;
import java.nio.file.Path;
import java.security.GeneralSecurityException;
import java.security.MessageDigest;
import java.time.Duration;
import java.util.Arrays;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import javax.crypto.Mac;
import org.apache.avro.Schema;
import org.apache.avro.generic.GenericData;
import org.apache.avro.generic.GenericRecord;
import org.apache.avro.io.BinaryDecoder;
import org.apache.avro.io.DatumReader;
import org.apache.avro.io.DecoderFactory;
import org.apache.kafka.clients.consumer.ConsumerRecord;
import org.apache.kafka.clients.consumer.KafkaConsumer;
import org.apache.kafka.common.serialization.ByteArrayDeserializer;
import org.apache.parquet.avro.AvroParquetWriter;
import org.apache.parquet.conf.PlainParquetConfiguration;
import org.apache.parquet.hadoop.ParquetWriter;
import org.apache.parquet.hadoop.metadata.CompressionCodecName;
import org.apache.parquet.io.LocalOutputFile;

/** The sink that a team would write with parquet-java. It reads Sealtrail's canonical topic. */
public final class ParquetArchiver {
    private static final int GROUP_ROWS = 24_576;

    private final Job job;
    private final Schema schema;
    private final DatumReader<GenericRecord> reader;
    private final byte[] header;
    private final Mac mac;
    private final MessageDigest sha = MessageDigest.getInstance("SHA-256");
    private final ByteBuffer number = ByteBuffer.allocate(4);
    private final Map<Integer, ParquetWriter<GenericRecord>> files = new HashMap<>();
    private BinaryDecoder in;

    private ParquetArchiver(Job job) throws IOException, GeneralSecurityException {
        this.job = job;
        schema = job.schema("record");
        reader = new GenericData().getFastReaderBuilder().createDatumReader(schema);
        header = Job.header(schema);
        mac = job.hmac();
    }

    private ParquetWriter<GenericRecord> open(int partition) throws IOException {
        var builder = AvroParquetWriter
                .<GenericRecord>builder(new LocalOutputFile(Path.of(job.get("folder"), partition + ".parquet")))
                .withConf(new PlainParquetConfiguration(Map.of("parquet.compression.codec.zstd.level", "1")))
                .withDataModel(GenericData.get())
                .withSchema(schema)
                .withCompressionCodec(CompressionCodecName.ZSTD)
                .withRowGroupSize(12L << 20)
                .withRowGroupRowCountLimit(GROUP_ROWS);
        for (String column : List.of("id", "correlationID", "actor", "subject")) {
            builder.withBloomFilterEnabled(column, true).withBloomFilterNDV(column, GROUP_ROWS);
        }
        for (String column : List.of("id", "actionData", "digest", "secure.key_value.value")) {
            builder.withDictionaryEncoding(column, false);
        }
        for (String column : List.of("actionData", "agentID", "keyRef", "digest", "secure.key_value.value")) {
            builder.withStatisticsEnabled(column, false);
        }
        return builder.build();
    }

    /** Says whether that was the last record. */
    private boolean archive(int partition, byte[] message) throws IOException {
        int end = message.length - Job.TAG;
        in = DecoderFactory.get().binaryDecoder(message, Job.HEADER + 16, end - Job.HEADER - 16, in);
        for (int field = 0; field < 4; field++) {
            in.readLong();
        }
        if (in.readIndex() == 0) {
            return false;
        }
        int head = end - in.inputStream().available();
        sha.update((byte) 0);
        sha.update(header);
        sha.update(message, head, end - head);
        mac.update(number.putInt(0, partition).array());
        mac.update(message, 0, head);
        if (!Arrays.equals(mac.doFinal(sha.digest()), 0, 16, message, end + 8, message.length)) {
            throw new IOException("a message is not authentic");
        }
        ParquetWriter<GenericRecord> file = files.get(partition);
        if (file == null) {
            files.put(partition, file = open(partition));
        }
        file.write(reader.read(null, in));
        return job.count();
    }

    public static void main(String[] arguments) throws IOException, GeneralSecurityException {
        Job job = new Job(arguments[0]);
        ParquetArchiver archiver = new ParquetArchiver(job);
        Map<String, Object> settings = Map.of(
                "bootstrap.servers", job.get("brokers"),
                "group.id", job.get("group"),
                "isolation.level", "read_committed",
                "auto.offset.reset", "earliest",
                "enable.auto.commit", false,
                "enable.metrics.push", false,
                "max.poll.records", 5000,
                "receive.buffer.bytes", 1 << 20);
        try (var consumer = new KafkaConsumer<>(settings, new ByteArrayDeserializer(), new ByteArrayDeserializer())) {
            consumer.subscribe(List.of(job.get("from")));
            for (boolean done = false; !done; ) {
                for (ConsumerRecord<byte[], byte[]> message : consumer.poll(Duration.ofSeconds(1))) {
                    done |= archiver.archive(message.partition(), message.value());
                }
            }
            for (ParquetWriter<GenericRecord> file : archiver.files.values()) {
                file.close();
            }
            job.report();
        }
    }
}
