"""What the rules on anchors need of an archive: its chains, revocations and `system` rows."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from .encoding import from_json, microseconds, sha256, to_base64
from .keys import Revocation, Trust
from .leaves import KEY
from .rules import BrokenRule, require, rule
from .segments import Segment, chain_and_sequence, check_link, read_segment

Chain = tuple[str, str]  # A trail, and the name of one of its chains.


@dataclass
class Archive:
    folder: Path
    chains: dict[Chain, dict[int, Segment]] = field(default_factory=dict)
    expired_through: dict[Chain, int] = field(default_factory=dict)
    acknowledged: set[tuple[str, str]] = field(default_factory=set)

    def has_expired(self, chain: Chain, sequence: int) -> bool:
        return 1 <= sequence <= self.expired_through.get(chain, 0)

    def is_known_junk(self, path: Path) -> bool:
        mark = f"sha256 {to_base64(sha256(path.read_bytes()))}"
        return (path.relative_to(self.folder).as_posix(), mark) in self.acknowledged


def take_up_revocations(folder: Path, trust: Trust) -> None:
    """Adds the archive's copies, each a signed object: "Beside the trails"."""
    copies = folder.glob("_keys/revocation-*")
    for path in sorted(copies, key=lambda each: (len(each.name), each.name)):
        try:
            with rule("revocations", path.name):
                head, content = path.read_bytes().split(b"\n", 1)
                checkpoint = trust.checkpoint(from_json(head))
                own = (f"sealtrail/_keys/{path.name}", len(content), sha256(content))
                stated = (checkpoint.origin, checkpoint.size, checkpoint.root)
                require(stated == own, "the checkpoint is that of the object")
        except BrokenRule:
            continue  # No trusted key has signed this copy.
        with rule("revocations", path.name):
            revocation = Revocation.parse(content)
            require(checkpoint.signer == revocation.successor, "the successor signed it")
            if revocation not in trust.revocations:
                require(not trust.revocation_of(checkpoint.signer), "its signer is not revoked")
                trust.revocations.append(revocation)


def read_archive(folder: Path, trust: Trust) -> Archive:
    archive, unread = Archive(folder), {}
    for path in sorted(folder.glob("[!_]*/date=*/*.parquet")):
        if name := KEY.fullmatch("/".join(path.parts[-2:])):
            try:
                segment = read_segment(path, trust)
                chain = archive.chains.setdefault((path.parts[-3], name[1]), {})
                with rule("verifying rule 5", path.relative_to(folder)):
                    require(int(name[2]) not in chain, "no two segments have one number")
                chain[int(name[2])] = segment
            except BrokenRule as error:
                unread[path] = error
    for (trail, _), segments in archive.chains.items():
        for row in (row for segment in segments.values() for row in segment.rows):
            if row["kind"] == "system":
                with rule("verifying rule 5", row["id"]):
                    note(archive, trail, row)
    for path, failure in unread.items():
        if not archive.is_known_junk(path):
            raise failure
    return archive


def note(archive: Archive, trail: str, row: dict[str, Any]) -> None:
    details = from_json(row["actionData"].encode())
    if row["type"] == "acknowledged":
        archive.acknowledged.add((details["place"], details["mark"]))
    if row["type"] == "expiry" and microseconds(details["keptUntil"]) <= row["recordedAt"]:
        name, sequence = chain_and_sequence(details["through"]["key"])
        earlier = archive.expired_through.get((trail, name), 0)
        archive.expired_through[trail, name] = max(sequence, earlier)


def check_chains(archive: Archive, trust: Trust) -> None:
    """An anchor covers the segments before its own only through their links."""
    for chain, segments in archive.chains.items():
        for sequence, segment in sorted(segments.items()):
            place = f"{chain[0]}/{segment.summary['key']}"
            if sequence == 0 or sequence - 1 in segments:
                check_link(segments.get(sequence - 1), segment)
            else:
                with rule("verifying rule 5", place):
                    require(archive.has_expired(chain, sequence - 1), "no segment is missing")
            if revocation := trust.revocation_of(segment.signer):
                with rule("revocations", place):
                    covered = leads_to_head(archive, chain, sequence, revocation)
                    require(covered, "a revoked key's segment leads to its chain's head")
    for revocation in trust.revocations:
        for trail, heads in revocation.heads.items():
            for name in heads:
                with rule("revocations", f"{trail}/{name}"):
                    require((trail, name) in archive.chains, "each chain of its heads exists")


def leads_to_head(archive: Archive, chain: Chain, sequence: int, revocation: Revocation) -> bool:
    """A low number is not enough: only the head's hash binds the segments before it."""
    head = revocation.heads.get(chain[0], {}).get(chain[1])
    last = chain_and_sequence(head["key"])[1] if head else -1
    if segment := archive.chains[chain].get(last):
        return sequence <= last and segment.link() == head
    return sequence <= last and archive.has_expired(chain, last)
