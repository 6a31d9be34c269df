//! What one who holds the keys can write to a folder.

use std::fs;
use std::sync::Arc;

use jiff::{SignedDuration, Timestamp};
use sealtrail_evidence::summary::LockMode;
use sealtrail_keys::Keyring;
use sealtrail_schemas::names::Chain;
use sealtrail_schemas::record::{self, Record};
use sealtrail_schemas::retention::Retention;
use sealtrail_schemas::time;
use sealtrail_storage::store::{Folder, Object};
use sealtrail_storage::{Policy, Sealed, Writer, chain, end};

use super::Site;

impl Site {
    /// The Avro bodies of the rows of each segment of the import chain but its first.
    pub fn bodies(&self) -> Vec<Vec<Vec<u8>>> {
        let (root, trust) =
            (self.path("archive"), Keyring::load(&self.path("keys")).unwrap().trust().unwrap());
        let read = |path: std::path::PathBuf| {
            let name = path.strip_prefix(&root).unwrap().to_str().unwrap();
            let (object, mut rows) =
                (Object::plain(name, path.metadata().unwrap().len()), Vec::new());
            let segment = chain::read_whole(&Folder::new(&root), object, &trust).unwrap();
            segment.each_row(|row| rows.push(row.to_body())).unwrap();
            (segment.seal.summary.key.chain == Chain::Import).then_some(rows)
        };
        self.segments().into_iter().filter_map(read).skip(1).collect()
    }

    /// Adds a segment to a trail's import chain with the keys in a folder, as if it were the time of its last row.
    pub fn forge(&self, keys: &str, trail: &str, rows: &[Record<'_>]) {
        let (store, keyring) =
            (Folder::new(&self.path("archive")), Keyring::load(&self.path(keys)).unwrap());
        let policy = Policy {
            trail: trail.into(),
            lock: LockMode::None,
            retention: Retention { period: "7y".parse().unwrap(), from_new_year: None },
            max_age: SignedDuration::from_hours(1),
            max_size: 1 << 20,
        };
        let end = end::find(&store, &keyring.trust().unwrap(), trail, Chain::Import).unwrap();
        let mut writer =
            Writer::new(Arc::new(policy), keyring.signer().unwrap(), end.head.as_ref(), end.next);
        let now: Timestamp = time::timestamp(rows.last().unwrap().recorded_at);
        for row in rows {
            writer.make_room(row.recorded_at, now).unwrap();
            writer.append(row, record::leaf_hash(&row.to_body()), now).unwrap();
        }
        writer.seal(now).unwrap();
        while let Some(Sealed { file, seal, .. }) = writer.take_sealed() {
            self.write(&format!("archive/{}", seal.summary.key.path(trail)), file);
        }
    }

    /// Copies one of its folders.
    pub fn copy(&self, from: &str, to: &str) {
        for file in super::files(&self.path(from)) {
            let name = file.strip_prefix(self.path(from)).unwrap().display();
            self.write(&format!("{to}/{name}"), fs::read(&file).unwrap());
        }
    }

    /// Removes one of its folders.
    pub fn remove(&self, folder: &str) {
        fs::remove_dir_all(self.path(&folder.replace("TRAIL", &self.trail))).unwrap();
    }
}

/// An event that says that it was recorded so long ago.
pub fn made_up(hours_ago: i64) -> Record<'static> {
    let at = (Timestamp::now() - SignedDuration::from_hours(hours_ago)).as_microsecond();
    Record {
        id: "made-up",
        time_stamp: at,
        recorded_at: at,
        agent_id: "{}",
        action_data: "{}",
        origin: "direct",
        ..Record::default()
    }
}
