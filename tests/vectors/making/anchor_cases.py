"""Rules 10 to 12 of "Verifying", in an archive of several rounds."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from .forge import OTHER_HASH, Round, Signer, with_word
from .index import Bad, Subject, case
from .site import Site
from .story import Story


def bad(rule: str, words: str) -> Bad:
    return Bad(f"verifying rule {rule}", words)


def without(site: Site, *patterns: str) -> Subject:
    paths = [sorted(site.archive.glob(pattern)) for pattern in patterns]
    assert all(paths), patterns
    names = [path.relative_to(site.archive).as_posix() for found in paths for path in found]
    return {"archive": site.layers, "without": names}


@contextmanager
def forged(
    story: Story, name: str, why: Bad | None, signer: Signer | None = None
) -> Iterator[Round]:
    """A case in which the last round is another, and signed."""
    site = story.later.copy()
    last = Round(site, 2)
    yield last
    last.store(site, 2, signer or story.signer)
    case(name, site.save(name), why)


def make(story: Story) -> None:
    case("three-rounds", without(story.later))
    rounds(story)
    leaves(story)
    expiry(story)
    times(story)


def rounds(story: Story) -> None:
    with forged(story, "10-signed-anew", None):
        pass
    with forged(
        story,
        "10-by-stranger",
        bad("10: a trusted key signed", "not signed by a trusted key"),
        Signer(),
    ):
        pass
    with forged(
        story, "10-origin-of-a-chain", bad("10: the origin", "not a round of the anchors")
    ) as last:
        last.origin = "sealtrail/visits/import"
    with forged(
        story, "10-under-other-number", bad("10: it lies under its number", "written as round 3")
    ) as last:
        last.statement["round"] = 3
    with forged(
        story, "10-other-previous", bad("10: previous is", "does not follow the round")
    ) as last:
        last.statement["previous"] = 0
    with forged(
        story, "10-second-first-round", bad("10: previous is", "does not follow the round")
    ) as last:
        last.statement["previous"] = None
    with forged(
        story, "10-other-tree-before", bad("10: treeBefore is", "does not follow the round")
    ) as last:
        last.head["treeBefore"]["hashes"][0] = OTHER_HASH
    astray = bad("10: heads follow the leaves", "does not follow the round")
    with forged(story, "10-head-of-other-hash", astray) as last:
        last.statement["heads"]["visits"]["import"]["hash"] = OTHER_HASH
    with forged(story, "10-head-stays-behind", astray) as last:
        last.statement["heads"] = Round(story.later, 1).statement["heads"]
    with forged(story, "10-head-dropped", astray) as last:
        last.leaves, last.statement["heads"] = [], {}
    with forged(story, "10-head-without-leaf", astray) as last:
        last.leaves = []
    gap = bad("10: previous is", "this round is missing")
    case("10-first-round-removed", without(story.later, "_anchors/*/999.*"), gap)
    case("10-middle-round-removed", without(story.later, "_anchors/*/998.*"), gap)

    lines = story.later.round(2).read_text().splitlines(keepends=True)
    unsigned = {
        "10-leaf-removed": [lines[0], *lines[2:]],
        "10-time-altered": [*lines[:-1], lines[-1].replace("T14:05", "T14:04")],
    }
    for name, altered in unsigned.items():
        site = story.later.copy()
        site.round(2).write_text("".join(altered))
        case(
            name,
            site.save(name),
            bad("10: the checkpoint is that of its leaves", "not those that were signed"),
        )

    site = story.later.copy()
    site.round(3).write_text("junk\n")
    case("10-junk-at-the-end", site.save("junk"), bad("10: it is well-formed", "if it is junk"))
    site.run("15:30", "anchor")
    case("10-junk-passed-over", site.save("junk-passed-over"))
    site = story.later.copy()
    site.round(4).write_text("junk\n")
    case("10-junk-further-on", site.save("junk-further-on"))


def leaves(story: Story) -> None:
    other = bad("11: the leaf is that of the segment", "another segment has taken its place")
    leaf = Round(story.later, 2).leaves[0]
    others = {
        "key": leaf.replace("2025-03-01", "2025-03-02"),
        "hash": with_word(leaf, 2, OTHER_HASH),
        "size": with_word(leaf, 3, "9"),
        "root": with_word(leaf, 4, OTHER_HASH),
        "retention": with_word(leaf, 5, "1"),
    }
    for name, altered in others.items():
        with forged(story, f"11-leaf-of-other-{name}", other) as last:
            last.leaves[0] = altered
            last.lay_over(Round(story.later, 1))

    gone = bad("11: an anchored segment is there", "tail has been cut off")
    tail = Round(story.later, 2).leaves[-1].split()[1]
    case("11-tail-cut-off", without(story.later, tail), gone)
    site = story.later.copy()
    (site.archive / tail).unlink()
    site.run("14:30", "acknowledge", "--trail", "visits", "--reason", "lost", "--yes")
    acknowledged = site.save("tail-acknowledged")
    case("11-tail-acknowledged", acknowledged)
    unexcused = replace(gone, words="only the policy can excuse that")
    for name, span, why in (
        ("in-excused-span", ("14:05", "14:05"), None),
        ("before-excused-span", ("14:05:01", "14:45"), unexcused),
        ("after-excused-span", ("14:00", "14:04:59"), unexcused),
    ):
        policy = story.policy(f"lost-{name}", quorum=2, excused=[span])
        case(f"11-tail-acknowledged-{name}", acknowledged, why, policy=policy, as_of="15:00")
    site.run("14:35", "anchor")
    assert Round(site, 3).statement["heads"]["visits"]["import"]["key"].endswith("2.parquet")
    case("10-head-goes-back", site.save("head-goes-back"))
    site = story.later.copy()
    site.add("14:30", "o1", trail="others")
    site.run("14:35", "anchor")
    for folder in ("others", "_trails/others", "_heads/others"):
        shutil.rmtree(site.archive / folder)
    case("11-trail-removed", site.save("trail-removed"), replace(gone, words="no segments of"))

    # One who has every key writes the last event anew, and leaves the anchors.
    site = story.later.copy()
    for line in Round(site, 2).leaves:
        (site.archive / line.split()[1]).unlink()
    site.round(2).unlink()
    site.add("14:00", "v4", note="rewritten")
    shutil.copy(story.later.round(2), site.round(2))
    case("11-segment-rewritten", site.save("segment-rewritten"), other)


def expiry(story: Story) -> None:
    site = story.first.copy()
    site.add("11:00", "b1", trail="brief")
    site.run("11:00", "anchor")
    site.run("11:30", "expire", "--trail", "brief", "--yes")
    expired = site.save("expired")
    case("11-expired", expired)
    case("11-expired-by-the-clock", expired, as_of="10:30")

    early = site.copy()
    last = Round(early, 1)
    [place] = [n for n, leaf in enumerate(last.leaves) if "import-0000000001" in leaf]
    assert not (early.archive / last.leaves[place].split()[1]).exists()
    last.leaves[place] = with_word(last.leaves[place], 5, "200000000000")
    last.store(early, 1, story.signer)
    case(
        "11-expired-too-early",
        early.save("expired-too-early"),
        bad("11: an expired", "had to be kept until"),
    )


def times(story: Story) -> None:
    later, policy = story.later, story.witnessed
    late, stale = (
        bad("12: no segment is late", "later than the policy allows"),
        bad("12: the last round", "nothing is vouched for after"),
    )
    case("12-in-time", without(later), policy=policy, as_of="15:00")
    case("12-last-round-just-fresh", without(later), policy=policy, as_of="17:05")
    case("12-last-round-stale", without(later), stale, policy=policy, as_of="17:06:01")
    excused = story.policy("excused-evening", quorum=2, excused=[("14:30", "18:00")])
    case("12-last-round-stale-in-excused-span", without(later), stale, policy=excused)
    site = later.copy()
    story.cosign(site, 0, "14:00")
    overtaken = site.save("first-answer-overtaken")
    case("12-first-answer-overtaken", overtaken, late, policy=policy, as_of="15:00")
    covered = without(later, "_anchors/*/999.*.cosig")
    case("12-next-answer-covers", covered, policy=policy, as_of="15:00")
    too_late = without(later, "_anchors/*/99[89].*.cosig")
    case("12-next-answer-too-late", too_late, late, policy=policy, as_of="15:00")
    unanswered = without(later, "_anchors/*/997.*.cosig")
    case("12-unanswered-and-not-due", unanswered, policy=policy, as_of="15:00")
    case("12-unanswered-and-stale", unanswered, stale, policy=policy, as_of="16:00")
    none = bad("12: the policy vouches for a round", "the archive has no anchors")
    case("12-anchors-removed", without(later, "_anchors"), none, policy=policy, as_of="15:00")

    # A trail is added with an earlier time, first with no anchor and then with a true one.
    site = later.copy()
    site.add("11:30", "o1", trail="others")
    backdated, due = site.save("backdated"), replace(late, words="nobody in the policy vouches")
    case("12-unanchored-and-not-due", backdated, policy=policy, as_of="14:29:59")
    case("12-unanchored-and-due", backdated, due, policy=policy, as_of="14:30:01")
    site.run("15:00", "anchor")
    story.cosign(site, 3, "15:01")
    case("12-backdated", site.save("backdated-anchored"), late, policy=policy, as_of="15:30")

    # What lies ahead is judged by the clock, and not by --as-of.
    case("12-unanchored-and-after-as-of", backdated, policy=policy, as_of="11:00")
    site = later.copy()
    site.add("2999-01-01T00:00:00", "o1", trail="others")
    ahead = bad("12: what claims a time over ten minutes ahead", "which is still to come")
    postdated = site.save("postdated")
    case("12-ahead-and-unvouched", postdated, ahead, policy=policy, as_of="15:00")
    case("12-ahead-without-policy", postdated)
    site.run("15:00", "anchor")
    story.cosign(site, 3, "15:01")
    case("12-ahead-and-vouched", site.save("postdated-anchored"), policy=policy, as_of="15:30")

    # The segment of 12:00 has no leaf, and is anchored through the one of 14:00.
    site = later.copy()
    middle, last = Round(site, 1), Round(site, 2)
    middle.leaves, middle.statement["heads"] = [], Round(site, 0).statement["heads"]
    last.head["treeBefore"] = middle.tree().stated()
    for number, each, time in ((1, middle, "12:06"), (2, last, "14:06")):
        each.store(site, number, story.signer)
        story.cosign(site, number, time)
    no_leaf = site.save("no-leaf")
    case("12-through-later-segment", no_leaf, policy=policy, as_of="15:00")
    strict = story.policy("strict", quorum=2, max_delay="125m")
    case("12-through-later-segment-late", no_leaf, late, policy=strict, as_of="15:00")
    # Once it has a leaf of its own, only that counts.
    own = last.following("16:05")
    own.leaves = Round(later, 1).leaves + last.leaves
    own.store(site, 3, story.signer)
    story.cosign(site, 3, "16:06")
    case("12-own-leaf-comes-late", site.save("own-leaf-late"), late, policy=policy)

    # Of two rounds with no segments, the earlier is answered last.
    site, idle = later.copy(), Round(later, 2)
    for number, made, answered in ((3, "14:10", "17:00"), (4, "14:20", "14:21")):
        idle = idle.following(made)
        idle.store(site, number, story.signer)
        story.cosign(site, number, answered)
    case("12-earlier-round-answered-last", site.save("answered-last"), stale, policy=policy)

    site = later.copy()
    site.add("16:00", "v5")
    site.run("16:05", "anchor", "--new-origin")
    story.cosign(site, 3, "16:06")
    origins = [story.origin, site.checkpoint(3).split("\n")[0]]
    renamed, both = site.save("new-origin"), story.policy("two-origins", quorum=2, origins=origins)
    case("12-new-origin", renamed, policy=both)
    unknown = bad("12: the last round has the policy's last origin", "does not name as its last")
    case("12-new-origin-unknown-and-not-due", renamed, unknown, policy=policy, as_of="16:30")
    case("12-new-origin-unknown", renamed, unknown, policy=policy)
    case("12-still-under-earlier-origin", without(later), unknown, policy=both, as_of="15:00")
