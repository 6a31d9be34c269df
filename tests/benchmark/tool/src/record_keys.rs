//! What it costs to give a record a key of its own.

use std::hint::black_box;
use std::path::Path;

use sealtrail_keys::{Keyring, Sealer};

use crate::Result;

/// Derives and sets up so many keys, and seals nothing. The caller measures the CPU.
pub fn time(keys: &Path, count: u32) -> Result {
    let mut sealer = Sealer::new(&Keyring::create(keys)?, "bench")?;
    (0..count).for_each(|_| _ = black_box(black_box(&mut sealer).record(None, "id")));
    Ok(())
}
