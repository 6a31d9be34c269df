//! Many short runs of bytes in one buffer, so that none needs an allocation of its own.

use std::ops::Range;

/// Pieces that lie end to end.
#[derive(Default)]
pub struct Pieces {
    /// Append a piece here, and then call [`Pieces::end`].
    pub bytes: Vec<u8>,
    ends: Vec<usize>,
}

impl Pieces {
    /// Makes a piece of what was appended since the last.
    #[inline]
    pub fn end(&mut self) {
        self.ends.push(self.bytes.len());
    }

    /// Adds a piece.
    #[inline]
    pub fn push(&mut self, piece: impl AsRef<[u8]>) {
        self.bytes.extend_from_slice(piece.as_ref());
        self.end();
    }

    /// Where each lies in `bytes`.
    #[inline]
    pub fn ranges(&self) -> impl ExactSizeIterator<Item = Range<usize>> {
        let mut start = 0;
        self.ends.iter().map(move |&end| std::mem::replace(&mut start, end)..end)
    }

    /// Each piece, in order.
    #[inline]
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &[u8]> {
        self.ranges().map(|range| &self.bytes[range])
    }

    /// Drops them all, and keeps the memory.
    #[inline]
    pub fn clear(&mut self) {
        self.bytes.clear();
        self.ends.clear();
    }

    /// The memory that it holds.
    pub fn memory(&self) -> usize {
        self.bytes.capacity() + size_of::<usize>() * self.ends.capacity()
    }
}
