//! Avro's binary primitives, for our three fixed schemas.
//!
//! A general Avro library accepts many spellings of one value and copies as it reads. A Merkle
//! leaf must have exactly one, so this reader borrows, and refuses all but the shortest spelling.
//! `tests/avro.rs` holds it to the `apache-avro` crate.

/// The single-object marker followed by a schema's CRC-64-AVRO fingerprint.
pub(crate) type Header = [u8; 10];

pub(crate) const fn header(fingerprint: u64) -> Header {
    let f = fingerprint.to_le_bytes();
    [0xC3, 0x01, f[0], f[1], f[2], f[3], f[4], f[5], f[6], f[7]]
}

#[inline]
pub(crate) fn long(out: &mut Vec<u8>, value: i64) {
    let mut rest = ((value << 1) ^ (value >> 63)) as u64;
    while rest >= 0x80 {
        out.push(rest as u8 | 0x80);
        rest >>= 7;
    }
    out.push(rest as u8);
}

#[inline(always)]
pub(crate) fn bytes(out: &mut Vec<u8>, value: impl AsRef<[u8]>) {
    let value = value.as_ref();
    long(out, value.len() as i64);
    out.extend_from_slice(value);
}

#[inline(always)]
pub(crate) fn optional(out: &mut Vec<u8>, value: Option<impl AsRef<[u8]>>) {
    long(out, value.is_some().into());
    if let Some(value) = value {
        bytes(out, value);
    }
}

/// The bytes still to be read. Every method gives `None` on malformed input.
pub(crate) struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    #[inline(always)]
    pub fn long(&mut self) -> Option<i64> {
        let value = match self.0 {
            [byte @ ..0x80, rest @ ..] => {
                self.0 = rest;
                u64::from(*byte)
            }
            _ => self.digits()?,
        };
        Some((value >> 1) as i64 ^ -((value & 1) as i64))
    }

    fn digits(&mut self) -> Option<u64> {
        let mut value = 0u64;
        for (index, &byte) in self.0.iter().enumerate().take(10) {
            value |= u64::from(byte & 0x7F) << (7 * index);
            if byte < 0x80 {
                if (index > 0 && byte == 0) || (index == 9 && byte > 1) {
                    return None;
                }
                self.0 = &self.0[index + 1..];
                return Some(value);
            }
        }
        None
    }

    #[inline]
    pub fn unsigned(&mut self) -> Option<u64> {
        self.long()?.try_into().ok()
    }

    pub fn fixed<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.0.split_off(..N)?.try_into().ok()
    }

    #[inline(always)]
    pub fn bytes(&mut self) -> Option<&'a [u8]> {
        let length = usize::try_from(self.long()?).ok()?;
        self.0.split_off(..length)
    }

    #[inline(always)]
    pub fn string(&mut self) -> Option<&'a str> {
        str::from_utf8(self.bytes()?).ok()
    }

    #[inline(always)]
    pub fn optional<T>(&mut self, read: impl FnOnce(&mut Self) -> Option<T>) -> Option<Option<T>> {
        match self.long()? {
            0 => Some(None),
            1 => read(self).map(Some),
            _ => None,
        }
    }
}
