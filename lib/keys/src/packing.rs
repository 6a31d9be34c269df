//! Compressing a record's long values, before they are sealed.
//!
//! They are the parts of one zstd frame, in order, so that a later one costs little where it repeats an
//! earlier one. In format 1 each is a frame of its own, which reads the same way.

use sealtrail_schemas::limits;
use zstd::stream::raw::{Decoder, Operation};
use zstd::zstd_safe::zstd_sys::ZSTD_EndDirective::{ZSTD_e_end, ZSTD_e_flush};
use zstd::zstd_safe::{self, CCtx, CParameter, InBuffer, OutBuffer, ResetDirective};

/// Below this size, compression costs more time than it saves bytes.
const COMPRESS_FROM: usize = 512;
/// More than the heads of a frame and of its blocks add to what `compress_bound` gives.
const SLACK: usize = 64;

pub(crate) struct Packer {
    context: CCtx<'static>,
    /// How many bytes of the record's long values are still to come.
    left: usize,
    has_begun: bool,
    packed: Vec<u8>,
}

impl Packer {
    pub fn new() -> Option<Self> {
        let mut context = CCtx::try_create()?;
        context.set_parameter(CParameter::CompressionLevel(1)).ok()?;
        Some(Self { context, left: 0, has_begun: false, packed: Vec::new() })
    }

    /// Starts on a record whose values have these lengths.
    #[inline]
    pub fn begin(&mut self, lengths: impl Iterator<Item = usize>) {
        (self.left, self.has_begun) = (lengths.filter(|it| *it >= COMPRESS_FROM).sum(), false);
    }

    /// The record's next value, if it is to be stored packed.
    #[inline]
    pub fn pack(&mut self, plain: &[u8]) -> Option<&[u8]> {
        if plain.len() < COMPRESS_FROM || plain.len() > self.left {
            return None;
        }
        let is_only = !self.has_begun && plain.len() == self.left;
        if self.go_on(plain).is_none() {
            // No later part could be read without this one.
            self.left = 0;
            return None;
        }
        Some(&self.packed[..]).filter(|packed| !is_only || packed.len() < plain.len())
    }

    fn go_on(&mut self, plain: &[u8]) -> Option<()> {
        if !std::mem::replace(&mut self.has_begun, true) {
            self.context.reset(ResetDirective::SessionOnly).ok()?;
            self.context.set_pledged_src_size(Some(self.left as u64)).ok()?;
        }
        self.left -= plain.len();
        self.packed.clear();
        self.packed.reserve(zstd_safe::compress_bound(plain.len()) + SLACK);
        let (mut input, mut output) =
            (InBuffer::around(plain), OutBuffer::around(&mut self.packed));
        let end = if self.left == 0 { ZSTD_e_end } else { ZSTD_e_flush };
        let unwritten = self.context.compress_stream2(&mut output, &mut input, end).ok()?;
        (unwritten == 0).then_some(())
    }
}

/// Unpacks the packed values of one record, in their order.
#[derive(Default)]
pub(crate) struct Unpacker(Option<Decoder<'static>>);

impl Unpacker {
    pub fn unpack(&mut self, packed: &[u8]) -> Option<Vec<u8>> {
        let decoder = match &mut self.0 {
            Some(decoder) => decoder,
            none => none.insert(Decoder::new().ok()?),
        };
        let (mut input, mut plain) = (InBuffer::around(packed), Vec::new());
        while plain.len() <= limits::MESSAGE_BYTES {
            plain.reserve(4 * packed.len().clamp(256, 1 << 16));
            let filled = plain.len();
            decoder.run(&mut input, &mut OutBuffer::around_pos(&mut plain, filled)).ok()?;
            if input.pos() == packed.len() && plain.len() < plain.capacity() {
                return Some(plain).filter(|it| it.len() <= limits::MESSAGE_BYTES);
            }
        }
        None
    }
}
