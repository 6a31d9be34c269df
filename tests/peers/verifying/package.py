"""A package, without its two derived entries: "Evidence packages"."""

import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from . import records
from .container import check_no_room
from .encoding import from_base64, from_json, is_json
from .keys import Checkpoint, Trust
from .leaves import ANCHORS_ORIGIN, CHAIN_ORIGIN, Leaf
from .policy import Policy
from .rules import Broken, require, rule
from .tree import includes

ENTRIES = ["events.jsonl", "index.html", "manifest.json", "proofs.jsonl"]
MOST_ANCHORS, MOST_ANSWERS = 8, 32
Proof = dict[str, Any]


@dataclass(frozen=True)
class Shown:
    record: records.Record
    values: dict[str, bytes]
    proven: bool


def verify(file: Path, trust: Trust, policy: Policy | None) -> list[Shown]:
    with rule("package layout"):
        count, lines = read(file)
    shown = []
    last_index: dict[str, int] = {}
    for segment, proofs in by_segment(lines):
        checkpoint, vouched = check_segment(segment, trust, policy)
        for proof in proofs:
            with rule("package rule 4", checkpoint.origin):
                entry, index = from_base64(proof["entry"]), proof["index"]
                require(leads(proof, entry, checkpoint), "the record's path leads to the root")
                require(index > last_index.get(checkpoint.origin, -1), "index rises in each chain")
                last_index[checkpoint.origin] = index
                record = records.decode(entry)
            with rule("package rule 5", record["id"]):
                values = check_values(checkpoint.origin.split("/")[1], record, proof)
            if policy:
                with rule("package rule 6", record["id"]):
                    if vouched is None:
                        raise Broken("the policy vouches for a sound anchor" + policy.lacking())
                    require(vouched <= policy.due(record["recordedAt"]), "no record is late")
            shown.append(Shown(record, values, proven="values" not in proof))
    with rule("package rule 4"):
        require(len(shown) == count, "there are as many records as the manifest says")
    return shown


def read(file: Path) -> tuple[int, list[Proof]]:
    """How many records the manifest states, and the lines of proofs.jsonl."""
    with file.open("rb") as raw, zipfile.ZipFile(raw) as package:
        require(sorted(package.namelist()) == ENTRIES, "it has exactly the four entries")
        check_no_room(package, raw)
        manifest, text = from_json(package.read("manifest.json")), package.read("proofs.jsonl")
    require(manifest["format"] == "sealtrail evidence v1", "the manifest names this format")
    count = manifest["records"]
    require(type(count) is int and count >= 1, "the manifest states at least 1 record")
    require(text.endswith(b"\n"), "each line ends in a line feed")
    lines = [from_json(line) for line in text[:-1].split(b"\n")]
    for line in lines:
        require(line.keys() in ({"segment"}, {"record"}), "a line is one segment or one record")
        anchors = line["segment"]["anchors"] if "segment" in line else []
        require(len(anchors) <= MOST_ANCHORS, "a segment has at most 8 anchors")
        answers = [len(each[kind]) for each in anchors for kind in ("cosignatures", "timestamps")]
        require(max(answers, default=0) <= MOST_ANSWERS, "an anchor has at most 32 answers")
    return count, lines


def by_segment(lines: list[Proof]) -> list[tuple[Proof, list[Proof]]]:
    segments: list[tuple[Proof, list[Proof]]] = []
    with rule("package rule 4"):
        for line in lines:
            if "segment" in line:
                segments.append((line["segment"], []))
            else:
                require(segments, "a segment comes before each record")
                segments[-1][1].append(line["record"])
        require(all(proofs for _, proofs in segments), "each segment has a record")
    return segments


def leads(proof: Proof, leaf: bytes, checkpoint: Checkpoint) -> bool:
    path = [from_base64(each) for each in proof["path"]]
    return includes(checkpoint.root, checkpoint.size, proof["index"], leaf, path)


def check_segment(
    segment: Proof, trust: Trust, policy: Policy | None
) -> tuple[Checkpoint, int | None]:
    """Rules 1 to 3. Returns its checkpoint, and when the policy vouches for its records."""
    with rule("package rule 1"):
        checkpoint = trust.checkpoint(segment)
        require(CHAIN_ORIGIN.fullmatch(checkpoint.origin), "a segment's origin is a chain's")
        anchors = [(anchor, trust.checkpoint(anchor)) for anchor in segment["anchors"]]
        for _, log in anchors:
            require(ANCHORS_ORIGIN.fullmatch(log.origin), "an anchor's origin is the anchors'")
    with rule("package rule 2", checkpoint.origin):
        require(segment["leaf"] is not None or not anchors, "an anchored segment has a leaf")
        if segment["leaf"] is not None:
            leaf = Leaf.parse(segment["leaf"])
            stated = (f"sealtrail/{leaf.trail}/{leaf.chain}", leaf.size, leaf.root)
            own = (checkpoint.origin, checkpoint.size, checkpoint.root)
            require(stated == own, "the leaf is that of the segment's checkpoint")
        for anchor, log in anchors:
            require(leads(anchor, leaf.text.encode(), log), "the anchor's path leads to its root")
    sound = []
    with rule("package layout", checkpoint.origin):
        for anchor, log in anchors:
            stamps = [from_base64(each) for each in anchor["timestamps"]]
            time = policy.vouched(log, anchor["cosignatures"], stamps) if policy else None
            revocation = trust.revocation_of(log.signer)
            if not revocation or (time is not None and time <= revocation.at):
                sound.append(time)
    with rule("package rule 3", checkpoint.origin):
        revoked = trust.revocation_of(checkpoint.signer)
        require(sound or not revoked, "what a revoked key signed has a sound anchor")
    return checkpoint, min((time for time in sound if time is not None), default=None)


def check_values(trail: str, record: records.Record, proof: Proof) -> dict[str, bytes]:
    """Rule 5. Returns the text of each value that the package reveals."""
    given = proof.keys() & {"key", "values", "erased"}
    require(len(given) <= 1, "a record has at most one of key, values and erased")
    has_own_key = records.has_flag(record, records.OWN_KEY)
    values = {}
    if "key" in proof:
        require(has_own_key, "a key stands only for a record that has its own")
        values = records.open_values(trail, record, from_base64(proof["key"]))
    if "values" in proof:
        require(record["keyRef"] and not has_own_key, "values stand only for format 1")
        require(len(proof["values"]) == len(record["secure"]), "each sealed value has one text")
        values = dict(zip(record["secure"], map(from_base64, proof["values"]), strict=True))
    if proof.get("erased"):
        require(records.has_flag(record, records.ERASABLE), "only an erasable record is erased")
    if record["kind"] == "event":
        for text in values.values():
            require(is_json(text) and b"\n" not in text, "an event's value is JSON on one line")
    return values
