//! Builds a Parquet file in memory, a row group at a time.

use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use parquet::basic::{Compression, Encoding, ZstdLevel};
use parquet::column::writer::ColumnWriter;
use parquet::data_type::ByteArray;
use parquet::errors::Result;
use parquet::file::metadata::KeyValue;
use parquet::file::properties::{EnabledStatistics, WriterProperties};
use parquet::file::writer::SerializedFileWriter;
use parquet::schema::parser::parse_message_type;
use parquet::schema::types::{SchemaDescriptor, Type};
use sealtrail_schemas::record::Record;
use sealtrail_schemas::summary::FOOTER_KEY;

use super::{LEAVES, Leaf, SCHEMA};

/// A row group ends at this many rows or bytes, whichever comes first.
const GROUP_ROWS: usize = 24_576;
const GROUP_BYTES: usize = 12 << 20;
/// Small pages let a search read little more than the rows that it wants.
const PAGE_ROWS: usize = 2048;

static LAYOUT: LazyLock<(Arc<Type>, Arc<WriterProperties>)> = LazyLock::new(|| {
    use Leaf::*;
    let schema = Arc::new(parse_message_type(SCHEMA).expect("the schema is a valid constant"));
    let columns = SchemaDescriptor::new(schema.clone());
    let path = |leaf: Leaf| columns.column(leaf as usize).path().clone();
    // Version 1 pages and no delta encoding of strings, which some engines cannot read.
    let mut properties = WriterProperties::builder()
        .set_created_by(concat!("sealtrail version ", env!("CARGO_PKG_VERSION")).into())
        .set_compression(Compression::ZSTD(ZstdLevel::default()))
        .set_data_page_row_count_limit(PAGE_ROWS)
        .set_dictionary_enabled(false)
        .set_statistics_enabled(EnabledStatistics::None);
    for leaf in
        [Kind, Type, Action, Outcome, Source, Actor, AgentId, SecureKey, Profile, KeyRef, Origin]
    {
        properties = properties.set_column_dictionary_enabled(path(leaf), true);
    }
    for leaf in [TimeStamp, RecordedAt, Position] {
        properties = properties.set_column_encoding(path(leaf), Encoding::DELTA_BINARY_PACKED);
    }
    for leaf in [Id, Kind, TimeStamp, RecordedAt, Type, Action, Outcome, Source, Position, ReplayOf]
    {
        properties = properties.set_column_statistics_enabled(path(leaf), EnabledStatistics::Chunk);
    }
    for leaf in [Id, CorrelationId, Actor, Subject] {
        properties = properties
            .set_column_bloom_filter_fpp(path(leaf), 0.01)
            .set_column_bloom_filter_max_ndv(path(leaf), GROUP_ROWS as u64);
    }
    (schema, Arc::new(properties.build()))
});

/// The values of one column of the open row group.
#[derive(Default)]
struct Column {
    bytes: Vec<u8>,
    ends: Vec<u32>,
    numbers: Vec<i64>,
    definitions: Vec<i16>,
    repetitions: Vec<i16>,
}

impl Column {
    #[inline]
    fn push(&mut self, value: impl AsRef<[u8]>) {
        self.bytes.extend_from_slice(value.as_ref());
        self.ends.push(self.bytes.len() as u32);
    }

    #[inline]
    fn push_optional(&mut self, value: Option<impl AsRef<[u8]>>) {
        self.definitions.push(value.is_some().into());
        if let Some(value) = value {
            self.push(value);
        }
    }

    fn push_list<'a>(&mut self, values: impl Iterator<Item = &'a [u8]>) {
        let mut values = values.map(Some);
        self.repetitions.push(0);
        self.push_optional(values.next().flatten());
        for value in values {
            self.repetitions.push(1);
            self.push_optional(value);
        }
    }

    fn memory(&self) -> usize {
        let levels = self.definitions.capacity() + self.repetitions.capacity();
        self.bytes.capacity() + 4 * self.ends.capacity() + 8 * self.numbers.capacity() + 2 * levels
    }

    fn write(self, writer: &mut ColumnWriter<'_>) -> Result<usize> {
        let ColumnWriter::ByteArrayColumnWriter(writer) = writer else {
            let writer = parquet::column::writer::get_typed_column_writer_mut::<
                parquet::data_type::Int64Type,
            >(writer);
            return writer.write_batch(&self.numbers, None, None);
        };
        let bytes = Bytes::from(self.bytes);
        let slice = |start: &mut u32, &end: &u32| {
            Some(ByteArray::from(bytes.slice(std::mem::replace(start, end) as usize..end as usize)))
        };
        let values: Vec<_> = self.ends.iter().scan(0, slice).collect();
        let [definitions, repetitions] = [&self.definitions, &self.repetitions]
            .map(|levels| (!levels.is_empty()).then_some(&levels[..]));
        writer.write_batch(&values, definitions, repetitions)
    }
}

/// A segment that is being written.
#[derive(Default)]
pub(crate) struct Encoder {
    /// Holds the finished row groups.
    file: Option<SerializedFileWriter<Vec<u8>>>,
    columns: [Column; LEAVES],
    rows: usize,
}

impl Encoder {
    pub fn push(&mut self, record: &Record<'_>) -> Result<()> {
        let columns = &mut self.columns;
        for (leaf, text) in [
            (Leaf::Id, record.id),
            (Leaf::Kind, record.kind.name()),
            (Leaf::CorrelationId, record.correlation_id),
            (Leaf::AgentId, record.agent_id),
            (Leaf::ActionData, record.action_data),
            (Leaf::Profile, record.profile),
            (Leaf::Origin, record.origin),
        ] {
            columns[leaf as usize].push(text);
        }
        for (leaf, text) in [
            (Leaf::Type, record.event_type),
            (Leaf::Action, record.action),
            (Leaf::Outcome, record.outcome),
            (Leaf::Source, record.source),
            (Leaf::Resource, record.resource),
            (Leaf::Actor, record.actor),
            (Leaf::Subject, record.subject),
            (Leaf::Envelope, record.envelope),
            (Leaf::ReplayOf, record.replay_of),
        ] {
            columns[leaf as usize].push_optional(text);
        }
        columns[Leaf::KeyRef as usize].push_optional(record.key_ref);
        columns[Leaf::Digest as usize].push_optional(record.digest);
        columns[Leaf::TimeStamp as usize].numbers.push(record.time_stamp);
        columns[Leaf::RecordedAt as usize].numbers.push(record.recorded_at);
        columns[Leaf::Position as usize].numbers.push(record.position);
        columns[Leaf::SecureKey as usize]
            .push_list(record.secure.iter().map(|(path, _)| path.as_bytes()));
        columns[Leaf::SecureValue as usize]
            .push_list(record.secure.iter().map(|(_, sealed)| *sealed));
        self.rows += 1;
        if self.rows == GROUP_ROWS || self.unencoded() >= GROUP_BYTES {
            self.end_row_group()?;
        }
        Ok(())
    }

    /// The bytes of values that are not yet in a row group.
    #[inline]
    pub fn unencoded(&self) -> usize {
        self.columns.iter().map(|column| column.bytes.len()).sum()
    }

    /// The size of the finished row groups.
    pub fn encoded(&self) -> usize {
        self.file.as_ref().map_or(0, SerializedFileWriter::bytes_written)
    }

    /// The memory that it holds.
    pub fn memory(&self) -> usize {
        self.encoded() + self.columns.iter().map(Column::memory).sum::<usize>()
    }

    fn take_file(&mut self) -> Result<SerializedFileWriter<Vec<u8>>> {
        let start = || SerializedFileWriter::new(Vec::new(), LAYOUT.0.clone(), LAYOUT.1.clone());
        self.file.take().map_or_else(start, Ok)
    }

    /// Compresses the open rows, and frees their buffers.
    pub fn end_row_group(&mut self) -> Result<()> {
        if std::mem::take(&mut self.rows) == 0 {
            return Ok(());
        }
        let mut file = self.take_file()?;
        let mut group = file.next_row_group()?;
        for column in std::mem::take(&mut self.columns) {
            if let Some(mut writer) = group.next_column()? {
                column.write(writer.untyped())?;
                writer.close()?;
            }
        }
        group.close()?;
        self.file = Some(file);
        Ok(())
    }

    /// The whole file, with `seal` in its footer. The encoder is empty afterwards.
    pub fn finish(&mut self, seal: String) -> Result<Vec<u8>> {
        self.end_row_group()?;
        let mut file = self.take_file()?;
        file.append_key_value_metadata(KeyValue::new(FOOTER_KEY.to_owned(), seal));
        file.into_inner()
    }
}
