//! Counts of requests on a young and an old archive: cost must follow the answer, and not the age.

use std::cell::RefCell;
use std::time::Duration;

use sealtrail_anchor::{Anchored, Anchorer, Occasion};
use sealtrail_evidence::merkle;
use sealtrail_evidence::summary::LockMode;
use sealtrail_index::Sizes;
use sealtrail_reader::Archive;
use sealtrail_reader::query::{Damage, Order, Search};
use sealtrail_reader::verify::{Heads, Verification, Verified, verify};
use sealtrail_schemas::names::{Chain, SegmentKey};
use sealtrail_schemas::record::{self, Record};
use sealtrail_schemas::time;
use sealtrail_storage::segment::Leaf;
use sealtrail_storage::{census, chain};

use crate::steps::DAY;
use crate::world::{Setting, TRAIL, World};

const START: i64 = 18_000 * DAY;
const SEGMENTS_A_DAY: i64 = 3;
const YOUNG: i64 = 40;
const OLD: i64 = 400;

/// Adds a segment with one event of this time, whose id and subject are its number.
fn add(setting: &Setting, world: &World<'_>, chain: Chain, time_stamp: i64) {
    let (mut writer, _) = chain::open(&*world.memory, &world.own, &setting.policy, chain).unwrap();
    let (position, now) = (writer.rows(), world.clock());
    let (id, origin) = (format!("{chain}-{position}"), chain.to_string());
    let row = Record {
        id: &id,
        subject: Some(&id),
        origin: &origin,
        time_stamp,
        recorded_at: world.now,
        position: position as i64,
        ..Record::default()
    };
    writer.make_room(world.now, now).unwrap();
    writer.append(&row, record::leaf_hash(&row.to_body()), now).unwrap();
    writer.raw.to = position + 1;
    writer.seal(now).unwrap();
    assert_eq!(chain::commit_all(&*world.memory, &mut writer).unwrap(), chain::Commit::Ours);
}

fn add_day(setting: &Setting, world: &mut World<'_>) {
    for _ in 0..SEGMENTS_A_DAY {
        world.now += DAY / SEGMENTS_A_DAY;
        add(setting, world, Chain::Partition(0), world.now);
    }
}

/// A partition that has written for so many days, and an import on the first. Each has had an event
/// from the far future.
fn aged(setting: &Setting, days: i64) -> World<'_> {
    let mut world = World::new(setting, START);
    for chain in [Chain::Import, Chain::Partition(0)] {
        [START + 15_000 * DAY, START]
            .into_iter()
            .for_each(|time| add(setting, &world, chain, time));
    }
    (0..days).for_each(|_| add_day(setting, &mut world));
    world
}

fn requests<T>(world: &World<'_>, work: impl FnOnce() -> T) -> (usize, T) {
    let take = || world.memory.take_requests() + world.index.take_requests();
    take();
    let result = work();
    (take(), result)
}

fn find(archive: &Archive, search: Search) -> (Vec<String>, Vec<Damage>) {
    let (mut rows, mut damage) =
        (archive.search(vec![search], Order::NewestFirst).unwrap(), vec![]);
    let rows = rows.batch(usize::MAX, &mut damage).unwrap();
    (rows.iter().map(|row| row.record().unwrap().id.to_owned()).collect(), damage)
}

fn check(world: &World<'_>, since: &Heads, change: impl FnOnce(&mut Verification<'_>)) -> Verified {
    let trails = [TRAIL.to_owned()];
    let mut job = Verification::new(&trails, &[], since, world.clock());
    change(&mut job);
    verify(&world.unindexed().with_index(Some(world.index.clone())), &job).unwrap()
}

fn anchor(world: &World<'_>) -> Anchored {
    let (store, clock) = (&*world.memory, &|| world.clock());
    let anchorer =
        Anchorer { store, keys: &world.own, lock: LockMode::None, clock, on_progress: &|_| () };
    anchorer.run(Occasion::AsNeeded).unwrap()
}

/// The requests of everyday work, by name.
fn costs(setting: &Setting, days: i64) -> Vec<(&'static str, usize)> {
    let (mut world, mut costs) = (aged(setting, days), Vec::new());
    let last_hour =
        |it: &World<'_>| Search { times: it.now - DAY / 24..=i64::MAX, ..Search::all(TRAIL) };
    let mut note = |name, (count, holds): (usize, bool)| {
        assert!(holds, "{name}");
        costs.push((name, count));
    };
    let plain = world.unindexed();
    note(
        "a resting chain's head",
        requests(&world, || plain.head(TRAIL, Chain::Import).unwrap().is_some()),
    );
    note(
        "a new partition's",
        requests(&world, || plain.head(TRAIL, Chain::Partition(1)).unwrap().is_none()),
    );
    note("the last hour", requests(&world, || find(&plain, last_hour(&world)).0.len() == 3));

    world.update_index(Sizes::default()).unwrap();
    anchor(&world);
    let heads = check(&world, &Heads::default(), |_| ()).heads;
    add_day(setting, &mut world);
    note("a day's anchoring", requests(&world, || anchor(&world).segments > 0));
    note("a day's index", requests(&world, || world.update_index(Sizes::default()).is_ok()));
    note(
        "a day's verifying",
        requests(&world, || check(&world, &heads, |_| ()).report.problems.is_empty()),
    );
    add_day(setting, &mut world);
    world.restart();
    let by_subject = Search::all(TRAIL).with(Leaf::Subject, ["p0-70"]);
    note("a subject", requests(&world, || find(&world.keys.archive, by_subject).0 == ["p0-70"]));
    note(
        "the last hour, indexed",
        requests(&world, || find(&world.keys.archive, last_hour(&world)).0.len() == 3),
    );
    costs
}

#[test]
fn everyday_work_costs_an_old_archive_about_what_it_costs_a_young_one() {
    let setting = Setting::new();
    for ((name, young), (_, old)) in costs(&setting, YOUNG).into_iter().zip(costs(&setting, OLD)) {
        assert!(old <= young + 6 && old <= 60, "{name}: {young} requests, and later {old}");
    }
}

#[test]
fn an_archive_without_signposts_is_searched_and_is_given_them() {
    let setting = Setting::new();
    let world = aged(&setting, OLD);
    let head = |chain| world.unindexed().head(TRAIL, chain).unwrap().unwrap();
    let heads = [Chain::Import, Chain::Partition(0)].map(head);
    // With only its first, as after a release that writes none, the chain is followed from there.
    for kept in [2, 0] {
        let mut posted = 0;
        let mut objects = world.memory.objects.lock().unwrap();
        for path in
            objects.keys().rev().filter(|it| it.starts_with("_heads/")).cloned().collect::<Vec<_>>()
        {
            posted += 1;
            if posted > kept {
                objects.remove(&path);
            }
        }
        drop(objects);
        assert_eq!([Chain::Import, Chain::Partition(0)].map(head), heads);
    }
    census::update(&*world.memory, &world.own, &setting.policy, world.clock()).unwrap();
    assert!(requests(&world, || head(Chain::Import)).0 < 6);
}

#[test]
fn a_chain_is_not_taken_to_end_where_its_segments_have_expired() {
    let setting = Setting::new();
    let world = aged(&setting, YOUNG);
    let head = || world.unindexed().head(TRAIL, Chain::Partition(0)).unwrap();
    let before = head();
    world.expire().unwrap();
    let is_kept = |path: &str| !path.starts_with("_heads/") || path.ends_with("/80299898");
    world.memory.objects.lock().unwrap().retain(|path, _| is_kept(path));
    assert_eq!(head(), before);
}

#[test]
fn a_chain_is_not_taken_to_end_at_a_hole_after_its_last_signpost() {
    let setting = Setting::new();
    let world = aged(&setting, YOUNG);
    let head = || world.unindexed().head(TRAIL, Chain::Partition(0)).unwrap();
    let (before, day) = (head(), |number| time::day(time::timestamp(START + number * DAY)));
    let last_posted = 99_999_999 - day(10).strftime("%Y%m%d").to_string().parse::<u32>().unwrap();
    let is_posted = |path: &str| path.rsplit('/').next() >= Some(&last_posted.to_string());
    world.memory.objects.lock().unwrap().retain(|path, _| {
        !path.contains(&format!("date={}", day(20)))
            && (!path.starts_with("_heads/") || is_posted(path))
    });
    assert_eq!(head(), before);
}

#[test]
fn verifying_can_be_split_by_date_and_resumed_and_misses_nothing() {
    let setting = Setting::new();
    let world = aged(&setting, OLD);
    world.update_index(Sizes::default()).unwrap();
    let (none, day) = (Heads::default(), |number| time::day(time::timestamp(START + number * DAY)));
    let segments = |it: &Verified| it.report.chains.iter().map(|chain| chain.segments).sum::<u64>();
    let thirds = || {
        let ranges =
            [(None, Some(day(99))), (Some(day(100)), Some(day(199))), (Some(day(200)), None)];
        ranges.map(|range| check(&world, &none, |job| (job.from, job.to) = range))
    };
    let whole = segments(&check(&world, &none, |_| ()));
    assert!(thirds().iter().all(|third| third.report.problems.is_empty()));
    assert_eq!(thirds().iter().map(segments).sum::<u64>(), whole);

    let (milestones, trails) = (RefCell::new(Vec::new()), [TRAIL.to_owned()]);
    let job = Verification {
        on_milestone: &|heads| milestones.borrow_mut().push(heads.clone()),
        milestones: Duration::ZERO,
        ..Verification::new(&trails, &[], &none, world.clock())
    };
    verify(&world.keys.archive, &job).unwrap();
    let resumed = check(&world, &milestones.borrow()[0], |_| ());
    assert_eq!((segments(&resumed), &resumed.report.problems[..]), (whole - 256, &[][..]));

    // The last segment of one range, the first of the next, and the chain's very last.
    let all = world.memory.objects.lock().unwrap().clone();
    let under = |number| {
        all.keys().filter(move |it| it.starts_with(&format!("{TRAIL}/date={}/", day(number))))
    };
    for path in
        [under(99).next_back(), under(100).next(), under(OLD).next_back()].map(Option::unwrap)
    {
        world.memory.objects.lock().unwrap().remove(path);
        let named = |it: &Verified| it.report.problems.iter().any(|problem| problem.place == *path);
        assert!(thirds().iter().any(named), "{path}");
        let since = check(&world, &resumed.heads, |_| ());
        assert!(named(&since), "{path}: {:?}", since.report.problems);
        *world.memory.objects.lock().unwrap() = all.clone();
    }
}

#[test]
fn the_shares_miss_neither_an_opening_segment_nor_junk_between_them() {
    let setting = Setting::new();
    let (world, none) = (aged(&setting, YOUNG), Heads::default());
    world.expire().unwrap();
    let day = |number| time::day(time::timestamp(START + number * DAY));
    let (opening, junk) = (
        SegmentKey::first(Chain::Partition(0)).path(TRAIL),
        format!("{TRAIL}/date={}x/a.parquet", day(9)),
    );
    world.memory.objects.lock().unwrap().remove(&opening);
    world.memory.objects.lock().unwrap().insert(junk.clone(), "junk".into());
    let shares = [(None, Some(day(9))), (Some(day(10)), None)]
        .map(|range| check(&world, &none, |job| (job.from, job.to) = range));
    let places: Vec<_> =
        shares.iter().flat_map(|it| &it.report.problems).map(|it| &it.place).collect();
    assert_eq!(places, [&junk, &opening]);
}

#[test]
fn what_is_stored_or_expires_while_verifying_runs_is_not_taken_for_missing() {
    let setting = Setting::new();
    let expire = |world: &World<'_>| world.expire().unwrap();
    let import = |world: &World<'_>| add(&setting, world, Chain::Import, world.now);
    for meanwhile in [&expire as &dyn Fn(&World<'_>), &import] {
        let (world, none, trails) = (aged(&setting, OLD), Heads::default(), [TRAIL.to_owned()]);
        let once = std::cell::OnceCell::new();
        let job = Verification {
            on_progress: &|_| *once.get_or_init(|| meanwhile(&world)),
            ..Verification::new(&trails, &[], &none, world.clock())
        };
        assert_eq!(verify(&world.unindexed(), &job).unwrap().report.problems, []);
    }
}

#[test]
fn what_is_cold_is_named_and_the_rest_comes() {
    let setting = Setting::new();
    let mut world = aged(&setting, YOUNG);
    let keys = world.unindexed().segments_with(Search::all(TRAIL)).unwrap().whole().unwrap();
    let cold: Vec<_> = keys.iter().skip(10).take(5).map(|key| key.path(TRAIL)).collect();
    let all = find(&world.unindexed(), Search::all(TRAIL)).0.len();
    world.memory.cold.lock().unwrap().extend(cold.clone());
    for _ in 0..2 {
        let (ids, damage) = find(&world.keys.archive, Search::all(TRAIL));
        assert_eq!(ids.len(), all - 5);
        assert_eq!(
            Vec::from_iter(damage.into_iter().filter(|it| it.cold).map(|it| it.place)),
            cold
        );
        let Verified { report, heads } = check(&world, &Heads::default(), |_| ());
        assert_eq!((&report.cold, &report.problems[..]), (&cold, &[][..]));
        assert!(!heads.heads[TRAIL].contains_key(&Chain::Partition(0)));
        world.update_index(Sizes::default()).unwrap();
        world.restart();
    }
    // Once they have been restored for one run, the index has their rows.
    world.memory.cold.lock().unwrap().clear();
    world.update_index(Sizes::default()).unwrap();
    world.memory.cold.lock().unwrap().extend(cold);
    world.restart();
    let (ids, damage) = find(&world.keys.archive, Search::all(TRAIL));
    assert_eq!((ids.len(), damage), (all, Vec::new()));
}

#[test]
fn a_round_among_a_thousand_is_found_and_proved_in_few_requests() {
    let setting = Setting::new();
    let mut world = aged(&setting, 1);
    for _ in 0..1100 {
        world.now += DAY / 24;
        anchor(&world);
    }
    let archive = world.unindexed();
    let newest = archive.anchors().newest().unwrap().unwrap();
    let (size, root) = (newest.tree.size(), newest.tree.root());
    for number in [0, 1, 511, 999, 1000, 1099] {
        let round = archive.anchors().up_to(number).unwrap().unwrap();
        let (index, leaf) = (round.before.size(), round.leaves[0]);
        let (count, path) =
            requests(&world, || archive.anchors().inclusion(index, &newest).unwrap());
        assert!(merkle::check(leaf, index, &path, size, root) && count < 150, "{number}: {count}");
    }
    let report = check(&world, &Heads::default(), |job| job.as_of = time::timestamp(START)).report;
    assert_eq!((report.problems, report.anchors.unwrap().rounds), (Vec::new(), 1100));
}

#[test]
fn the_first_anchors_of_an_old_archive_pass_over_what_is_cold_and_miss_nothing_else() {
    let setting = Setting::new();
    let world = aged(&setting, 1400);
    let mut paths = Vec::from_iter(world.memory.objects.lock().unwrap().keys().cloned());
    paths.retain(|path| path.ends_with(".parquet"));
    world.memory.cold.lock().unwrap().extend(paths[100..130].iter().cloned());
    let Anchored { segments, round, .. } = anchor(&world);
    assert_eq!((segments as usize, round.unwrap().number()), (paths.len() - 30, 1));
    world.memory.cold.lock().unwrap().clear();
    assert_eq!(check(&world, &Heads::default(), |_| ()).report.problems, []);

    let tail = &paths[paths.len() - 5..];
    tail.iter().for_each(|path| drop(world.memory.objects.lock().unwrap().remove(path)));
    let problems =
        check(&world, &Heads::default(), |job| job.as_of = time::timestamp(START)).report.problems;
    assert!(problems.iter().map(|it| &it.place).eq(tail), "{problems:?}");
}
