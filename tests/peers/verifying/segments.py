"""One segment's seal, rows and checkpoint: "Segments", and rules 1 and 2 of "Verifying"."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import duckdb

from .encoding import from_base64, from_json, sha256, to_base64
from .keys import Checkpoint, Key, Trust
from .records import Record, encode
from .rules import require, rule
from .tree import Tree

MARKER = b"sealtrail segment v1\n"


@dataclass(frozen=True)
class Segment:
    summary: dict[str, Any]
    hash: str
    signer: Key
    checkpoint: Checkpoint
    rows: list[Record]

    def link(self) -> dict[str, str]:
        """How the next segment, a round's heads and an expiry name this one."""
        return {"key": self.summary["key"], "hash": self.hash}


def chain_and_sequence(key: str) -> tuple[str, int]:
    chain, sequence = Path(key).stem.rsplit("-", 1)
    return chain, int(sequence)


def read_rows(path: Path) -> list[Record]:
    times = "epoch_us(timeStamp) AS timeStamp, epoch_us(recordedAt) AS recordedAt"
    query = f"SELECT * REPLACE ({times}) FROM read_parquet(?, hive_partitioning = false)"
    result = duckdb.execute(query, [str(path)])
    names = [column[0] for column in result.description]
    return [dict(zip(names, row, strict=True)) for row in result.fetchall()]


def read_segment(path: Path, trust: Trust) -> Segment:
    trail, key = path.parts[-3], "/".join(path.parts[-2:])
    with rule("verifying rule 1", f"{trail}/{key}"):
        file = path.read_bytes()
        start = file.rindex(MARKER) + len(MARKER)
        end = file.index(b"\n", start)
        seal = from_base64(file[end + 1 : end + 129].decode())
        require(seal[:32] == sha256(file[: end + 1], file[end + 129 :]), "the file's hash")
        summary = from_json(file[start:end])
        signer = Key.parse(summary["signer"])
        require(signer in trust.trusted(summary["vouchers"]), "the signer is trusted")
        signed = MARKER + seal[:32] + sha256(file[start:end])
        require(signer.signed(signed, seal[32:]), "the file's signature")
        require((summary["trail"], summary["key"]) == (trail, key), "its own key")
    with rule("verifying rule 2", f"{trail}/{key}"):
        rows, tree = read_rows(path), Tree.parse(summary["treeBefore"])
        for row in rows:
            tree.add(encode(row))
        require(tree.stated() == summary["tree"], "its rows extend the tree")
        checkpoint = trust.checkpoint(summary)
        origin = f"sealtrail/{trail}/{chain_and_sequence(key)[0]}"
        stated = (checkpoint.origin, checkpoint.size, checkpoint.root)
        require(stated == (origin, tree.size, tree.root()), "the Merkle root")
    return Segment(summary, to_base64(seal[:32]), signer, checkpoint, rows)


def check_link(before: Segment | None, segment: Segment) -> None:
    """The part of rule 5 of "Verifying" that binds a segment to all that is before it."""
    summary = segment.summary
    with rule("verifying rule 5", f"{summary['trail']}/{summary['key']}"):
        link, tree = (before.link(), before.summary["tree"]) if before else (None, Tree().stated())
        require(summary["previous"] == link, "the link to the segment before")
        require(summary["treeBefore"] == tree, "the tree of the segment before")
