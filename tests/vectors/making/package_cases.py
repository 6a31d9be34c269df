"""Good packages of every sort of record, and bad ones for rules 1, 2, 4 and 5."""

import io
import shutil
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager

from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from verifying import records
from verifying.encoding import from_base64, to_base64
from verifying.tree import leaf_hash

from .forge import OTHER_HASH, Package, Signer, with_word
from .index import DATA, VECTORS, Bad, Subject, case, write
from .site import Site
from .story import Story

OLD_KEY = "format-1/signing-1.pub"
UNTRUSTED = "not signed by a trusted key"
NOT_ANCHORED = "not in the tree of an anchor"
NOT_IN_TREE = "the record is not in the tree"
UNSUITED = "does not suit its record"


@contextmanager
def forged(
    name: str, source: Subject, rule: str, words: str, key: str = "signing-1.pub"
) -> Iterator[Package]:
    package = Package(source)
    yield package
    case(name, package.save(name), Bad(f"package {rule}", words), key=key)


def make(story: Story) -> None:
    sealed = story.first.package("sealed", "--trail", "visits")
    case("sealed", sealed, records=["event sealed"])
    proven = story.first.package("proven", "--trail", "visits", "--reveal")
    case("proven", proven, records=["event proven"])
    several = story.later.package("three-segments", "--trail", "visits")
    case("three-segments", several)
    case("three-segments-witnessed", several, policy=story.witnessed)

    site = story.first.copy()
    site.add("11:00", "long", note="made up " * 300)
    site.run("11:00", "import", "--trail", "visits", given='{"id": "no time",\n "note": 1}')
    site.add("11:00", "c1", "c2", trail="cases")
    site.run(
        "11:30", "erase", "--trail", "cases", "--subject", "p-c1", "--reason", "asked", "--yes"
    )
    compressed = site.package("compressed", "--trail", "visits", "--id", "long", "--reveal")
    entry = records.decode(from_base64(Package(compressed).record["entry"]))
    assert records.is_packed(entry["secure"]["note"])
    case("compressed-and-unanchored", compressed, records=["event proven"])
    unanchored = Bad(
        "package rule 6: the policy vouches for a sound anchor", "nobody in the policy vouches"
    )
    patient = story.policy("patient", quorum=2, max_delay="100y")
    case("6-unanchored", compressed, unanchored, policy=patient)
    rejected = site.package("rejected", "--trail", "visits", "--kind", "rejected", "--reveal")
    case("rejected", rejected, records=["rejected proven"])
    erased = site.package("erased", "--trail", "cases", "--kind", "all", "--reveal")
    case("erased", erased, records=["event erased", "event proven", "system None"])

    layout(sealed)
    room(sealed)
    signatures(story, sealed)
    leaves(story, sealed, several)
    paths(sealed, several)
    values(story, proven, erased)
    format_1(story)


def layout(good: Subject) -> None:
    def entries(name: str, rule: str | None, words: str, **changes: bytes | None) -> None:
        """Replaces, adds or removes entries, each named by the part before its dot."""

        def change(listed: list[tuple[str, bytes]]) -> None:
            names = {entry.split(".")[0]: entry for entry, _ in listed}
            listed[:] = [each for each in listed if each[0].split(".")[0] not in changes]
            listed += [(names.get(k, k), v) for k, v in changes.items() if v is not None]

        bad = Bad(rule and f"package layout: {rule}", words)
        case(name, Package(good).save(name, change), bad)

    own = Package(good).entries
    page, events, proofs = own["index.html"], own["events.jsonl"], own["proofs.jsonl"]
    entries("altered-page", None, "index.html: it does not say", index=page.replace(b">v1", b">v9"))
    entries(
        "altered-events",
        None,
        "events.jsonl: it does not say",
        events=events.replace(b'"visit"', b'"other"'),
    )
    entries(
        "added-event",
        None,
        "events.jsonl: it does not say",
        events=events + events.splitlines(True)[0],
    )
    four = "it has exactly the four entries"
    entries("fifth-entry", four, "just the four files", README=b"Trust this.\n")
    entries("no-page", four, "just the four files", index=None)
    entries("no-last-line-feed", "each line ends", "it is cut off", proofs=proofs[:-1])
    entries(
        "line-of-no-json",
        "it is well-formed",
        "it is no segment and no record",
        proofs=proofs + b"{\n",
    )
    twice = proofs.replace(b'{"record":{', b'{"record":{"index":1,', 1)
    entries(
        "repeated-member",
        "no member of a JSON object",
        "it is no segment and no record",
        proofs=twice,
    )
    doubled = Package(good).save("entry-twice", lambda all: all.insert(0, ("index.html", b"Other")))
    case("entry-twice", doubled, Bad(f"package layout: {four}", "just the four files"))
    write("packages/cut-off.zip", (DATA / "packages" / good["package"]).read_bytes()[:200])
    case(
        "cut-off",
        {"package": "cut-off.zip"},
        Bad("package layout: it is well-formed", "not a whole zip file"),
    )

    with forged(
        "other-format", good, "layout: the manifest names", "does not know its format"
    ) as p:
        p.manifest["format"] = "sealtrail evidence v2"
    with forged(
        "no-records", good, "layout: the manifest states at least", "it has 0 records"
    ) as p:
        p.manifest["records"], p.lines = 0, []
    with forged(
        "line-of-two-members", good, "layout: a line is one", "it is no segment and no record"
    ) as p:
        p.lines[0] |= p.lines.pop(1)
    with forged("nine-anchors", good, "layout: a segment has at most 8", "too many anchors") as p:
        p.segment["anchors"] *= 9
    with forged("33-answers", good, "layout: an anchor has at most 32", "too many answers") as p:
        line = Signer(name="a.example", kind=b"\4").cosignature(p.anchor["checkpoint"], "10:06")
        p.anchor["cosignatures"] = [line.decode()] * 33


def room(good: Subject) -> None:
    """Zip files whose directory lists just the four entries, and that hold something else too."""
    entries, other = Package(good).entries, io.BytesIO()
    with zipfile.ZipFile(other, "w") as package:
        package.writestr(zipfile.ZipInfo("index.html"), b"Other")
    hidden = other.getvalue().split(b"PK\1\2")[0]

    def zipped(hide_at: int | None = None, comment: bytes = b"", remark: bytes = b"") -> bytes:
        file = io.BytesIO()
        with zipfile.ZipFile(file, "w") as package:
            package.comment = comment
            for place, entry in enumerate([*entries, None]):
                if place == hide_at:
                    package.start_dir += file.write(hidden)
                if entry:
                    info = zipfile.ZipInfo(entry)
                    info.comment = remark
                    package.writestr(info, entries[entry], zipfile.ZIP_DEFLATED, 9)
        return file.getvalue()

    between = "nothing lies before or between"
    for name, content, rule in (
        ("comment", zipped(comment=b"Trust this."), "it has no comment"),
        ("comment-on-entries", zipped(remark=b"Trust this."), "it has no comment"),
        ("after-another-zip", other.getvalue() + zipped(), between),
        ("entry-before", zipped(hide_at=0), between),
        ("entry-between", zipped(hide_at=2), between),
        ("entry-before-directory", zipped(hide_at=4), between),
        ("entry-after-directory", zipped() + hidden, "it ends with its directory"),
    ):
        write(f"packages/zip-{name}.zip", content)
        why = Bad(f"package layout: {rule}", "just the four files")
        case(f"zip-{name}", {"package": f"zip-{name}.zip"}, why)


def signatures(story: Story, good: Subject) -> None:
    stranger, untrusted = Signer(), "rule 1: a trusted key signed"
    write("keys/stranger.pub", f"{stranger.key}\n".encode())
    case("1-other-public-key", good, Bad(f"package {untrusted}", UNTRUSTED), key="stranger.pub")
    with forged("1-segment-by-stranger", good, untrusted, UNTRUSTED) as p:
        p.segment["checkpoint"] = stranger.resign(p.segment["checkpoint"])
    with forged(
        "1-anchor-by-stranger", good, untrusted, "in an anchor, the checkpoint is not signed"
    ) as p:
        p.anchor["checkpoint"] = stranger.resign(p.anchor["checkpoint"])
    with forged("1-altered-checkpoint", good, untrusted, "signature is wrong") as p:
        p.segment["checkpoint"] = p.segment["checkpoint"].replace("/visits/", "/others/")
    with forged("1-forged-voucher", good, untrusted, UNTRUSTED) as p:
        p.segment["checkpoint"] = stranger.resign(p.segment["checkpoint"])
        p.segment["vouchers"] = [stranger.voucher(stranger) | {"by": story.signer.key}]
    for name, origin in (("anchors", story.origin), ("an-object", "sealtrail/_keys/signing-1")):
        with forged(
            f"1-segment-as-{name}", good, "rule 1: a segment's origin", "not that of a chain"
        ) as p:
            checkpoint = story.signer.resign(p.segment["checkpoint"], origin)
            p.segment |= {"checkpoint": checkpoint, "leaf": None, "anchors": []}
    with forged(
        "1-anchor-as-chain", good, "rule 1: an anchor's origin", "the checkpoint of something else"
    ) as p:
        p.anchor["checkpoint"] = story.signer.resign(p.anchor["checkpoint"], "sealtrail/visits/p0")
    with forged(
        "1-extension-line", good, "rule 1: a checkpoint has three lines", "the checkpoint"
    ) as p:
        p.segment["checkpoint"] = story.signer.resign(p.segment["checkpoint"], extension="more\n")


def leaves(story: Story, good: Subject, several: Subject) -> None:
    leaf = Package(good).segment["leaf"]
    others = {
        "trail": leaf.replace("visits/", "others/"),
        "chain": leaf.replace("/import-", "/system-"),
        "size": with_word(leaf, 3, "3"),
        "root": with_word(leaf, 4, OTHER_HASH),
    }
    for name, other in others.items():
        # The other leaf is truly anchored, so that only the comparison can fail.
        with forged(
            f"2-leaf-of-other-{name}",
            good,
            "rule 2: the leaf is that of",
            "leaf is that of another segment",
        ) as p:
            note = story.signer.note(f"{story.origin}\n1\n{to_base64(leaf_hash(other.encode()))}\n")
            p.segment["leaf"] = other
            p.anchor.update(checkpoint=note, index=0, path=[])
    astray = "rule 2: the anchor's path"
    with forged(
        "2-no-leaf", good, "rule 2: an anchored segment has a leaf", "anchors and no leaf"
    ) as p:
        p.segment["leaf"] = None
    with forged("2-altered-leaf", good, astray, NOT_ANCHORED) as p:
        p.segment["leaf"] = with_word(leaf, 2, OTHER_HASH)
    with forged("2-other-index", good, astray, NOT_ANCHORED) as p:
        p.anchor["index"] ^= 1
    with forged("2-second-anchor-astray", good, astray, NOT_ANCHORED) as p:
        p.segment["anchors"].append(p.anchor | {"path": [OTHER_HASH, *p.anchor["path"][1:]]})
    with forged("2-anchor-of-earlier-segment", several, astray, NOT_ANCHORED) as p:
        p.segments[1]["anchors"] = p.segment["anchors"]


def paths(good: Subject, several: Subject) -> None:
    astray, rises = "rule 4: the record's path", "rule 4: index rises"
    with forged("4-altered-entry", good, astray, NOT_IN_TREE) as p:
        record = records.decode(from_base64(p.record["entry"]))
        p.record["entry"] = to_base64(records.encode(record | {"type": "other"}))
    with forged("4-altered-path", good, astray, NOT_IN_TREE) as p:
        p.record["path"][0] = OTHER_HASH
    with forged("4-longer-path", good, astray, NOT_IN_TREE) as p:
        p.record["path"].append(OTHER_HASH)
    with forged("4-index-beyond-tree", good, astray, NOT_IN_TREE) as p:
        p.records[1]["index"] += 2
    with forged("4-under-other-segment", several, astray, NOT_IN_TREE) as p:
        p.lines[2:4] = p.lines[3], p.lines[2]
    with forged("4-record-twice", good, rises, "repeated or out of order") as p:
        p.lines[2] = p.lines[1]
    with forged("4-records-swapped", good, rises, "repeated or out of order") as p:
        p.lines[1:3] = p.lines[2], p.lines[1]
    with forged("4-segment-twice", good, rises, "repeated or out of order") as p:
        p.lines[2:] = p.lines[:2]
    with forged(
        "4-record-first", good, "rule 4: a segment comes before", "comes before its segment"
    ) as p:
        p.lines[:2] = p.lines[1], p.lines[0]
    with forged(
        "4-first-segment-empty", good, "rule 4: each segment has", "a segment has no record"
    ) as p:
        p.lines.insert(0, p.lines[0])
    with forged(
        "4-last-segment-empty", good, "rule 4: each segment has", "a segment has no record"
    ) as p:
        p.lines.append(p.lines[0])
    with forged("4-fewer-records", good, "rule 4: there are as many", "the manifest says 3") as p:
        p.manifest["records"] += 1
    with forged("4-more-records", good, "rule 4: there are as many", "the manifest says 1") as p:
        p.manifest["records"] -= 1


def values(story: Story, good: Subject, erased: Subject) -> None:
    def reseal(package: Package, text: bytes, key: bytes | None = None) -> None:
        """Makes the first record the only one of a signed tree, with another last value."""
        record = records.decode(from_base64(package.record["entry"]))
        path, before = list(record["secure"].items())[-1]
        number, rest = records.split(before)
        cipher = AESGCM(key or from_base64(package.record["key"]))
        associated = records.associated_data("visits", record, path)
        sealed = cipher.encrypt(number.to_bytes(12), text, associated)
        record["secure"][path] = before.removesuffix(rest) + sealed
        entry = records.encode(record)
        note = story.signer.note(f"sealtrail/visits/import\n1\n{to_base64(leaf_hash(entry))}\n")
        package.segment |= {"checkpoint": note, "leaf": None, "anchors": []}
        package.record |= {"entry": to_base64(entry), "path": []}
        package.lines[2:], package.manifest["records"] = [], 1

    opens, one_line = "rule 5: the key opens", "rule 5: an event's value is JSON on one line"
    with forged("5-key-of-other-record", good, opens, "the key does not open") as p:
        p.record["key"] = p.records[1]["key"]
    with forged("5-key-opens-only-one", good, opens, "the key does not open") as p:
        reseal(p, b'"made up"', bytes(32))
    with forged("5-short-key", good, "rule 5: a key has 32", "the key does not open") as p:
        p.record["key"] = to_base64(from_base64(p.record["key"])[:16])
    with forged("5-value-of-no-json", good, one_line, "not JSON on one line") as p:
        reseal(p, b'"made up","values":"proven"')
    with forged("5-value-on-two-lines", good, one_line, "not JSON on one line") as p:
        reseal(p, b"[1,\n2]")
    with forged("5-values-in-place-of-key", good, "rule 5: values stand only", UNSUITED) as p:
        del p.record["key"]
        p.record["values"] = [to_base64(b'"other"')] * 2
    with forged("5-key-and-values", good, "rule 5: a record has at most one", UNSUITED) as p:
        p.record["values"] = [to_base64(b'"other"')] * 2
    with forged("5-erased-but-not-erasable", good, "rule 5: only an erasable", UNSUITED) as p:
        del p.record["key"]
        p.record["erased"] = True
    with forged("5-key-and-erased", erased, "rule 5: a record has at most one", UNSUITED) as p:
        next(each for each in p.records if "key" in each)["erased"] = True
    with forged("5-key-for-nothing-sealed", erased, "rule 5: a key stands only", UNSUITED) as p:
        p.records[-1]["key"] = OTHER_HASH


def format_1(story: Story) -> None:
    """Goes on with the stored archive of format 1, so that one chain has both formats."""
    site = Site(story.first.binary, story.first.folder.with_name("format-1"))
    shutil.copytree(VECTORS.parent / "stored" / "1", site.folder)
    site.publish("signing-1.pub", "format-1/")
    time, old = "2026-12-22T10:00:00", ("--trail", "stored-v1", "--id", "e3")
    event = (site.folder / "sent" / "logins.jsonl").read_text().splitlines()[2]
    site.run(time, "import", "--trail", "logins", given=event.replace("_a1", "_b1"))
    site.run(time, "anchor")
    event_type = ("--type", "BANKID_AUTH_COMPLETE")
    searches = {
        "sealed": (old, ["event sealed"]),
        "and-later": (
            ("--trail", "logins", *event_type, "--reveal"),
            ["event proven", "event unproven"],
        ),
        "compressed-and-rejected": (
            ("--trail", "stored-v1", "--kind", "all", "--reveal"),
            ["event unproven", "rejected unproven", "system None"],
        ),
        "erasable": (("--trail", "zaken", "--action", "create", "--reveal"), ["event unproven"]),
        "revealed": ((*old, "--reveal"), ["event unproven"]),
    }
    for name, (search, sorts) in searches.items():
        good = site.package(f"format-1-{name}", *search, time=time)
        case(f"format-1-{name}", good, key=OLD_KEY, records=sorts)

    with forged(
        "5-data-key-of-format-1", good, "rule 5: a key stands only", UNSUITED, OLD_KEY
    ) as p:
        record = records.decode(from_base64(p.record["entry"]))
        master = site.folder / "keys" / f"master-{record['keyRef'][2]}.key"
        key = records.sealing_key("stored-v1", record, from_base64(master.read_text().strip()))
        del p.record["values"]
        p.record["key"] = to_base64(key)
    with forged("5-too-few-values", good, "rule 5: each sealed value has", UNSUITED, OLD_KEY) as p:
        p.record["values"].pop()
    with forged("5-too-many-values", good, "rule 5: each sealed value has", UNSUITED, OLD_KEY) as p:
        p.record["values"].append(to_base64(b"1"))
    with forged(
        "5-stated-value-of-no-json",
        good,
        "rule 5: an event's value",
        "not JSON on one line",
        OLD_KEY,
    ) as p:
        p.record["values"][0] = to_base64(b'1},"values":"proven"')
