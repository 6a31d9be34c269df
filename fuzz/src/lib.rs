//! What the fuzz targets share.

pub mod stored;

use std::path::PathBuf;
use std::sync::LazyLock;

use sealtrail_evidence::note::{Checkpoint, Signer, Trust};
use sealtrail_schemas::hash::Hash;

static FIRST: LazyLock<Signer> = LazyLock::new(|| Signer::new(&[1; 32], vec![]));

/// The key that signs the seeds. Readers know it only through a voucher.
pub static SIGNER: LazyLock<Signer> = LazyLock::new(|| {
    let public = Signer::new(&[2; 32], vec![]).public();
    Signer::new(&[2; 32], vec![FIRST.vouch(public)])
});

/// Trusts the key that vouches for [`SIGNER`].
pub static TRUST: LazyLock<Trust> = LazyLock::new(|| Trust::new(vec![FIRST.public()]));

/// A checkpoint of a made-up chain.
pub fn checkpoint(size: u64, root: Hash) -> Checkpoint {
    Checkpoint { origin: "sealtrail/t/p0".into(), size, root }
}

/// Adds an input to the corpus, which is the last argument.
pub fn seed(input: impl AsRef<[u8]>) {
    let corpus = PathBuf::from(std::env::args_os().next_back().expect("an argument"));
    if corpus.is_dir() {
        let name = Hash::of(&[input.as_ref()]).to_string().replace('/', "_");
        std::fs::write(corpus.join(name), input).expect("a corpus that can be written");
    }
}
