//! Builds a Parquet file in memory, a row group at a time.

use std::sync::{Arc, LazyLock};

use parquet::basic::{Compression, Encoding, ZstdLevel};
use parquet::errors::Result;
use parquet::file::metadata::KeyValue;
use parquet::file::properties::{EnabledStatistics, WriterProperties};
use parquet::file::writer::SerializedFileWriter;
use parquet::schema::parser::parse_message_type;
use parquet::schema::types::SchemaDescriptor;
use sealtrail_evidence::summary::FOOTER_KEY;
use sealtrail_schemas::others::Others;
use sealtrail_schemas::record::Record;

use super::column::Column;
use super::{COPY_COLUMNS, COPY_LEAVES, LEAVES, Leaf, SCHEMA, Seat};
use crate::parallel;

/// A row group ends at this many rows or bytes, whichever comes first.
const GROUP_ROWS: usize = 24_576;
const GROUP_BYTES: usize = 12 << 20;
/// The share of absent values that a Bloom filter lets through.
const BLOOM_ERRORS: f64 = 0.01;
/// Small pages let a search read little more than the rows that it wants.
const PAGE_ROWS: usize = 2048;
const PAGE_BYTES: usize = 2 << 20;
/// Room for a file that is growing fast. The system gives so large a block its own mapping, which
/// takes memory only as it fills, grows without a copy, and goes back whole.
const FILE_ROOM: usize = 40 << 20;

struct Layout {
    columns: SchemaDescriptor,
    properties: Arc<WriterProperties>,
}

static SEGMENT: LazyLock<Layout> = LazyLock::new(|| layout(false));
static COPY: LazyLock<Layout> = LazyLock::new(|| layout(true));

fn layout(is_copy: bool) -> Layout {
    use Leaf::*;
    let more = if is_copy { COPY_COLUMNS } else { "" };
    let schema = format!("{}{more}}}", SCHEMA.trim_end_matches('}'));
    let schema = parse_message_type(&schema).expect("the schema is a valid constant");
    let columns = SchemaDescriptor::new(Arc::new(schema));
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
    for leaf in [Id, CorrelationId, Actor, Subject].into_iter().filter(|_| !is_copy) {
        properties = properties
            .set_column_bloom_filter_fpp(path(leaf), BLOOM_ERRORS)
            .set_column_bloom_filter_max_ndv(path(leaf), GROUP_ROWS as u64);
    }
    // Ciphertext does not shrink.
    properties = properties.set_column_compression(path(SecureValue), Compression::UNCOMPRESSED);
    if is_copy {
        properties = properties
            .set_column_dictionary_enabled("segment".into(), true)
            .set_column_encoding("leaf".into(), Encoding::DELTA_BINARY_PACKED);
    }
    Layout { columns, properties: Arc::new(properties.build()) }
}

#[derive(Default, Clone, Copy)]
struct Size {
    rows: usize,
    bytes: usize,
}

/// A segment, or a file of rows copied from segments, that is being written.
#[derive(Default)]
pub struct Encoder {
    is_copy: bool,
    /// How many columns it may encode at once.
    pub threads: usize,
    /// Holds the finished row groups.
    file: Option<SerializedFileWriter<Vec<u8>>>,
    columns: [Column; COPY_LEAVES],
    /// The rows of the open group and the bytes of their values, and as much of each as is in pages.
    open: Size,
    paged: Size,
}

impl Encoder {
    /// For a file of copies. It has no Bloom filters.
    pub fn of_copies() -> Self {
        Self { is_copy: true, ..Self::default() }
    }

    fn layout(&self) -> &'static Layout {
        if self.is_copy { &COPY } else { &SEGMENT }
    }

    /// Adds a row to a file of copies.
    pub fn push_copy(&mut self, record: &Record<'_>, seat: Seat) -> Result<()> {
        self.columns[LEAVES].push(seat.key.to_string());
        self.columns[LEAVES + 1].numbers.push(seat.leaf as i64);
        self.push(record, None)
    }

    /// Adds a row to a segment.
    pub fn push(&mut self, record: &Record<'_>, others: Option<&Others>) -> Result<()> {
        let columns = &mut self.columns;
        if let Some(Others { actors, subjects, links }) = others {
            columns[Leaf::Actor as usize].add_to_bloom(actors);
            columns[Leaf::Subject as usize].add_to_bloom(subjects);
            columns[Leaf::Subject as usize].add_to_bloom(links);
        }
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
        let waiting: usize = columns.iter().map(Column::waiting).sum();
        self.open = Size { rows: self.open.rows + 1, bytes: self.paged.bytes + waiting };
        if self.open.rows == GROUP_ROWS || self.open.bytes >= GROUP_BYTES {
            let file = self.file()?.inner_mut();
            file.reserve(FILE_ROOM.saturating_sub(file.len()));
            self.end_row_group()?;
        } else if self.open.rows - self.paged.rows == PAGE_ROWS || waiting >= PAGE_BYTES {
            let Layout { columns: leaves, properties } = self.layout();
            let columns = leaves.columns().iter().zip(&mut self.columns);
            parallel::map(columns, self.threads, |(leaf, it)| it.encode(leaf.clone(), properties))?;
            self.paged = self.open;
        }
        Ok(())
    }

    /// The bytes of values that are not yet in a row group.
    #[inline]
    pub fn unencoded(&self) -> usize {
        self.open.bytes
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
        let Layout { columns: schema, properties } = self.layout();
        let start =
            || SerializedFileWriter::new(Vec::new(), schema.root_schema_ptr(), properties.clone());
        self.file.take().map_or_else(start, Ok)
    }

    fn file(&mut self) -> Result<&mut SerializedFileWriter<Vec<u8>>> {
        let file = self.take_file()?;
        Ok(self.file.insert(file))
    }

    /// Puts the open rows in the file, and frees their buffers.
    pub fn end_row_group(&mut self) -> Result<()> {
        self.paged = Size::default();
        if std::mem::take(&mut self.open).rows == 0 {
            return Ok(());
        }
        let columns = std::mem::take(&mut self.columns);
        let Layout { columns: leaves, properties } = self.layout();
        let mut group = self.file()?.next_row_group()?;
        for (leaf, mut column) in leaves.columns().iter().zip(columns) {
            column.encode(leaf.clone(), properties)?;
            column.finish(&mut group)?;
        }
        group.close().map(drop)
    }

    /// The whole file, with `seal` in its footer. The encoder is empty afterwards.
    pub fn finish(&mut self, seal: String) -> Result<Vec<u8>> {
        self.end_row_group()?;
        let mut file = self.take_file()?;
        file.append_key_value_metadata(KeyValue::new(FOOTER_KEY.to_owned(), seal));
        file.into_inner()
    }

    /// The whole file of copies.
    pub fn finish_copies(mut self) -> Result<Vec<u8>> {
        self.end_row_group()?;
        self.take_file()?.into_inner()
    }
}
