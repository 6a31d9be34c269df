//! What those who cache subject keys learn of each other's erasures, and at what cost.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use sealtrail_keys::{Arrival, Due, KeyError, Keyring, Subjects, Vault};
use tempfile::TempDir;

const AT: Arrival<'_> = Arrival { origin: "o", position: 0, streamed: true, time: None, now: 0 };

type Hook = Arc<dyn Fn() -> Result<(), KeyError> + Send + Sync>;

#[derive(Default)]
struct Memory {
    objects: Mutex<BTreeMap<String, Vec<u8>>>,
    calls: AtomicUsize,
    /// Runs before and after each write.
    hook: Mutex<Option<Hook>>,
}

impl Memory {
    fn call<T>(&self, act: impl FnOnce(&mut BTreeMap<String, Vec<u8>>) -> T) -> T {
        self.calls.fetch_add(1, Ordering::Relaxed);
        act(&mut self.objects.lock().expect("no panic"))
    }

    fn write(
        &self,
        act: impl FnOnce(&mut BTreeMap<String, Vec<u8>>) -> bool,
    ) -> Result<(), KeyError> {
        let hook = self.hook.lock().expect("no panic").clone();
        hook.iter().try_for_each(|hook| hook())?;
        let is_done = self.call(act);
        hook.iter().try_for_each(|hook| hook())?;
        is_done.then_some(()).ok_or_else(|| KeyError::Unreachable("taken".into()))
    }

    fn calls_of(&self, act: impl FnOnce()) -> usize {
        self.calls.store(0, Ordering::Relaxed);
        act();
        self.calls.load(Ordering::Relaxed)
    }
}

impl Vault for Memory {
    fn location(&self) -> &str {
        "memory"
    }

    fn width(&self) -> usize {
        1
    }

    fn get(&self, path: &str) -> Result<Option<Vec<u8>>, KeyError> {
        Ok(self.call(|all| all.get(path).cloned()))
    }

    fn create(&self, path: &str, content: &[u8]) -> Result<(), KeyError> {
        self.write(|all| {
            !all.contains_key(path) && all.insert(path.into(), content.into()).is_none()
        })
    }

    fn replace(&self, path: &str, content: &[u8]) -> Result<(), KeyError> {
        self.write(|all| (all.insert(path.into(), content.into()), true).1)
    }

    fn delete(&self, path: &str) -> Result<(), KeyError> {
        self.write(|all| (all.remove(path), true).1)
    }

    fn list(&self, prefix: &str) -> Result<Vec<String>, KeyError> {
        Ok(self.call(|all| all.keys().filter(|it| it.starts_with(prefix)).cloned().collect()))
    }
}

struct Store {
    vault: Arc<Memory>,
    keyring: Keyring,
    _folder: TempDir,
}

impl Store {
    fn new() -> Self {
        let folder = TempDir::new().expect("a folder");
        let keyring = Keyring::create(&folder.path().join("keys")).expect("a keyring");
        let store = Self { vault: Arc::default(), keyring, _folder: folder };
        store.open().shelf().start_epoch().expect("a store");
        store
    }

    fn open(&self) -> Subjects {
        Subjects::new(self.vault.clone(), &self.keyring, "t").expect("keys")
    }
}

/// The tokens that a replica would seal the first subjects' events with now.
fn tokens(replica: &mut Subjects, count: usize) -> Result<Vec<String>, KeyError> {
    let subjects: Vec<_> = (0..count).map(|it| it.to_string()).collect();
    replica.catch_up()?;
    replica.prepare(subjects.iter().map(String::as_str), &AT)?;
    subjects.iter().map(|it| Ok(replica.for_sealing(it, &AT)?.token().to_owned())).collect()
}

#[test]
fn an_erasure_costs_other_replicas_a_few_requests_however_many_keys_and_erasures_they_know() {
    let store = Store::new();
    let (mut replica, mut other) = (store.open(), store.open());
    for number in 0..1500 {
        other
            .store_due(&Due::order(format!("held {number}"), vec![number.to_string()], 0))
            .unwrap();
    }
    let before = tokens(&mut replica, 500).unwrap();
    assert_eq!(store.vault.calls_of(|| drop(tokens(&mut replica, 500))), 2);

    let later = Arrival { origin: "other", now: -2, ..AT };
    other.request_erasure("7", [0; 8], &later, -1).unwrap();
    let mut after = Vec::new();
    assert!(store.vault.calls_of(|| after = tokens(&mut replica, 500).unwrap()) <= 8);
    assert_eq!(Vec::from_iter((0..500).filter(|&it| before[it] != after[it])), [7]);
    assert_eq!(
        store.vault.calls_of(|| assert_eq!(replica.look_at_due().unwrap().count(), 1501)),
        2
    );
}

#[test]
fn a_retirement_by_format_1_or_after_a_restore_is_not_hidden_by_later_ones() {
    for is_restored in [false, true] {
        let store = Store::new();
        let (mut replica, other) = (store.open(), store.open());
        let first = tokens(&mut replica, 9).unwrap();
        let backup = store.vault.call(|all| all.clone());
        other.retire(&first[..1]).unwrap();
        tokens(&mut replica, 9).unwrap();
        if is_restored {
            store.vault.call(|all| *all = backup);
            other.retire(&first[1..2]).unwrap();
        } else {
            store.vault.delete(&format!("t/names/{}", other.name("1"))).unwrap();
            store.vault.replace("t/epoch", &[7; 32]).unwrap();
        }
        first[2..4].chunks(1).for_each(|it| other.retire(it).unwrap());
        let now = tokens(&mut replica, 9).unwrap();
        assert!((1..4).all(|it| now[it] != first[it]), "{is_restored}");
    }
}

#[test]
fn a_key_that_a_restore_has_lost_seals_nothing_more_whoever_made_it() {
    for (is_own, is_prepared) in [(true, true), (false, true), (true, false), (false, false)] {
        let store = Store::new();
        let (mut replica, mut other) = (store.open(), store.open());
        tokens(&mut replica, 1).unwrap();
        let backup = store.vault.call(|all| all.clone());
        tokens(&mut other, if is_own { 0 } else { 3 }).unwrap();
        tokens(&mut replica, if is_prepared { 3 } else { 0 }).unwrap();
        replica.for_sealing("1", &AT).unwrap();
        store.vault.call(|all| *all = backup);
        let in_use = tokens(&mut replica, 3).unwrap();
        let kept = other.by_tokens(&in_use).unwrap();
        assert!(kept.iter().all(Option::is_some), "{is_own} {is_prepared}");
    }
}

#[test]
fn a_restore_is_noticed_after_an_older_key_was_read_and_the_youngest_retired() {
    let store = Store::new();
    let (mut replica, mut other) = (store.open(), store.open());
    tokens(&mut other, 1).unwrap();
    replica.catch_up().unwrap();
    let made = ["1", "2", "0"].map(|subject| {
        other.for_sealing(subject, &AT).unwrap();
        replica.for_sealing(subject, &AT).unwrap().token().to_owned()
    });
    other.retire(&made[1..2]).unwrap();
    replica.catch_up().unwrap();
    // As a sync does that removes what the backup lacks, and leaves the newer `epoch`.
    let lost = [format!("t/tokens/{}", made[0]), format!("t/names/{}", other.name("1"))];
    store.vault.call(|all| all.retain(|path, _| !lost.contains(path)));
    assert_ne!(tokens(&mut replica, 2).unwrap()[1], made[0]);
}

/// Between any two writes of a retirement, others retire keys and a replica looks. Any write may fail,
/// before or after it has taken effect.
#[test]
fn no_replica_seals_with_a_key_whose_retirement_has_ended() {
    let store = Arc::new(Store::new());
    for seed in 0..400 {
        store.vault.call(|all| all.retain(|path, _| path == "t/epoch" && seed % 4 > 0));
        if seed % 4 == 0 {
            store.open().shelf().start_epoch().unwrap();
        }
        let mut replica = store.open();
        let left = Mutex::new(tokens(&mut replica, 12).unwrap());
        let (replica, ended) = (Mutex::new(replica), Mutex::new(Vec::new()));
        let (dice, inner) = (Mutex::new(fastrand::Rng::with_seed(seed)), store.clone());
        let hook: Hook = Arc::new(move || {
            let throw = dice.lock().unwrap().u8(..24);
            match throw {
                0 => return Err(KeyError::Unreachable("down".into())),
                1..4 => {
                    let Some(token) = left.lock().unwrap().pop() else { return Ok(()) };
                    if inner.open().retire(std::slice::from_ref(&token)).is_ok() {
                        ended.lock().unwrap().push(token);
                    }
                }
                4..7 => {
                    let Ok(mut replica) = replica.try_lock() else { return Ok(()) };
                    let ended = ended.lock().unwrap().clone();
                    let in_use = tokens(&mut replica, 12).unwrap_or_default();
                    assert!(!in_use.iter().any(|it| ended.contains(it)), "seed {seed}");
                }
                _ => {}
            }
            Ok(())
        });
        *store.vault.hook.lock().unwrap() = Some(hook.clone());
        (0..100).for_each(|_| drop(hook()));
        *store.vault.hook.lock().unwrap() = None;
    }
}
