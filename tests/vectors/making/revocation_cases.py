"""The first signing key is rotated at 15:00 and revoked at 16:00, and a thief goes on with it."""

import json
import shutil

from .forge import Round, Signer, compact
from .index import Bad, case
from .site import Site
from .story import Story

FOLDER = "revoked"


def revoke(site: Site) -> None:
    site.run("16:00", "keys", "revoke", "--reason", "stolen", "--yes")


def make(story: Story) -> None:
    rotated = story.later.copy()
    rotated.run("15:00", "keys", "rotate", "--kind", "signing")
    revoked = rotated.copy()
    revoke(revoked)
    for name in ("signing-1.pub", "signing-2.pub", "revocation-2.json"):
        revoked.publish(name, f"{FOLDER}/")
    packages(story, revoked)
    archives(story, revoked)


def packages(story: Story, revoked: Site) -> None:
    policy, unsound = story.witnessed, Bad("package rule 3", "it is signed by a revoked key")
    untrusted = Bad("package rule 1: a trusted key signed", "not signed by a trusted key")
    search = ("--trail", "visits", "--id")

    after = revoked.package("made-after-revocation", *search, "v1")
    case("3-anchored-by-successor", after, key=FOLDER)
    case("3-anchored-by-successor-witnessed", after, key=FOLDER, policy=policy)
    case("1-only-the-later-key", after, untrusted, key=f"{FOLDER}/signing-2.pub")
    before = story.later.package("made-before-revocation", *search, "v1", time="14:30")
    case("3-vouched-for-before", before, key=FOLDER, policy=policy)
    case("3-no-policy-to-vouch", before, unsound, key=FOLDER)
    site = revoked.copy()
    site.add("17:00", "v5")
    new = site.package("signed-by-successor", *search, "v5")
    case("signed-by-successor", new, key=FOLDER)
    case("signed-by-successor-through-voucher", new)

    thief = story.later.copy()
    thief.add("15:50", "t1")
    case("3-unanchored", thief.package("thief-unanchored", *search, "t1"), unsound, key=FOLDER)
    thief.run("15:55", "anchor")
    story.cosign(thief, 3, "16:00")
    in_time = thief.package("thief-at-revocation", *search, "t1")
    case("3-vouched-for-at-revocation", in_time, key=FOLDER, policy=policy)
    story.cosign(thief, 3, "16:00:01")
    too_late = thief.package("thief-after-revocation", *search, "t1")
    case("3-vouched-for-after", too_late, unsound, key=FOLDER, policy=policy)
    case("3-revocation-unknown", too_late, policy=policy)

    # The successor anchors the segment too, but only the revoked key's round is cosigned.
    shutil.copytree(revoked.folder / "keys", thief.folder / "keys", dirs_exist_ok=True)
    (thief.folder / "keys" / "revocation-2.json").unlink()
    revoke(thief)
    mixed = thief.package("only-unsound-anchor-vouched", *search, "t1")
    case("3-sound-but-not-vouched-for", mixed, key=FOLDER)
    unvouched = Bad(
        "package rule 6: the policy vouches for a sound anchor", "nobody in the policy vouches"
    )
    case("6-only-unsound-anchor-vouched", mixed, unvouched, key=FOLDER, policy=policy)

    thief = story.later.copy()
    thief.run("16:30", "keys", "rotate", "--kind", "signing")
    thief.add("16:30", "t2")
    vouched = thief.package("key-of-the-thief", *search, "t2")
    case("1-voucher-by-revoked-key", vouched, untrusted, key=FOLDER)
    case("1-voucher-while-revocation-unknown", vouched)


def archives(story: Story, revoked: Site) -> None:
    good = revoked.save("revoked")
    case("revoked", good, key=FOLDER)
    case("revoked-found-in-archive", good)
    case("revoked-witnessed", good, key=FOLDER, policy=story.witnessed, as_of="16:30")

    thief, site = story.later.copy(), revoked.copy()
    thief.add("15:50", "t1")
    shutil.copytree(thief.archive / "visits", site.archive / "visits", dirs_exist_ok=True)
    added, beyond = (
        site.save("thief-segment"),
        Bad("revocations: a revoked key's segment", "signed by a revoked key"),
    )
    case("revoked-key-adds-segment", added, beyond, key=FOLDER)
    case("revoked-key-adds-segment-found-in-archive", added, beyond)
    hidden = added | {"without": ["_keys/revocation-2"]}
    case("revoked-key-adds-segment-and-hides-revocation", hidden, beyond, key=FOLDER)

    # The thief removes the anchors and the head, and writes another segment before that.
    thief, site = story.first.copy(), revoked.copy()
    thief.add("12:00", "t1")
    for folder in ("_anchors", "visits/date=2025-03-01"):
        shutil.rmtree(site.archive / folder)
    shutil.copytree(thief.archive / "visits", site.archive / "visits", dirs_exist_ok=True)
    for name, content in revoked.files().items():
        if name.startswith("visits/date=2025-03-01/system"):
            (site.archive / name).write_bytes(content)
    rewritten = site.save("thief-rewrites")
    headless = Bad(beyond.rule, "it was its chain's head when the key was revoked")
    case("revoked-key-rewrites-before-head", rewritten, headless, key=FOLDER)

    exists = "revocations: each chain of its heads exists"
    own_chain = [name for name in revoked.files() if "import" in name]
    for name, paths, words in (
        ("chain", own_chain, "the whole chain is missing"),
        ("trail", ["visits", "_trails/visits", "_heads/visits"], "has no segments of this trail"),
    ):
        absent = Bad(exists, words)
        case(
            f"revoked-{name}-removed", good | {"without": [*paths, "_anchors"]}, absent, key=FOLDER
        )

    site = story.later.copy()
    head, content = revoked.files()["_keys/revocation-2"].split(b"\n", 1)
    note = Signer().resign(json.loads(head)["checkpoint"])
    head = compact({"checkpoint": note, "vouchers": []}).encode()
    (site.archive / "_keys/revocation-2").write_bytes(head + b"\n" + content)
    site.add("17:00", "v5")
    case("revocation-by-stranger-passed-over", site.save("revocation-by-stranger"))

    number = next(n for n in range(9, 0, -1) if revoked.round(n).exists())
    own = Signer()
    for name, signer, vouchers, why in (
        ("successor-adds-round", Signer.of(revoked, 2), None, None),
        (
            "revoked-key-adds-round",
            story.signer,
            [],
            Bad("rule 10: its signer was not", "has been revoked"),
        ),
        (
            "revoked-key-vouches-for-round",
            own,
            [story.signer.voucher(own)],
            Bad("rule 10: a trusted key signed", "not signed by a trusted key"),
        ),
    ):
        site, following = revoked.copy(), Round(revoked, number).following("17:00")
        if vouchers is not None:
            following.head["vouchers"] = vouchers
        following.store(site, number + 1, signer)
        case(name, site.save(name), why)
