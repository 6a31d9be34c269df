"""Follows each chain of one trail from its start, and opens its records with the master key."""

from collections.abc import Iterator
from pathlib import Path

from . import records
from .encoding import from_base64
from .keys import Trust
from .rules import require, rule
from .segments import check_link, read_segment


def opened(trail: str, row: records.Record, master_file: Path) -> dict[str, bytes]:
    if not row["secure"] or records.has_flag(row, records.ERASABLE):
        return dict.fromkeys(row["secure"], b"(erasable)")
    if master_file.match("master-*.key"):
        master_file = master_file.with_name(f"master-{int.from_bytes(row['keyRef'][1:3])}.key")
    key = records.sealing_key(trail, row, from_base64(master_file.read_text().strip()))
    return records.open_values(trail, row, key)


def verify(folder: Path, trust: Trust, master_file: Path) -> Iterator[str]:
    starts = sorted(folder.glob("date=1970-01-01/*.parquet"))
    require(starts, "the folder has a chain")
    for path in starts:
        before = None
        while path.exists():
            segment = read_segment(path, trust)
            check_link(before, segment)
            for row in segment.rows:
                with rule("opening a sealed value", row["id"]):
                    line = records.line(row, opened(folder.name, row, master_file))
                yield line
            before, path = segment, folder / segment.summary["next"]
