"""Collects the cases, and writes the files that they name."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

VECTORS = Path(__file__).resolve().parents[1]
DATA = VECTORS / "data"
CASES: list[dict[str, Any]] = []

Subject = dict[str, Any]  # A case's `package`, or its `archive` and `without`.


@dataclass(frozen=True)
class Bad:
    """Why a case fails: the words of the second verifier, if it can tell, and of Sealtrail."""

    rule: str | None
    words: str
    exit: int = 1


def at(time: str) -> str:
    """A time of the day on which the story plays, unless it has a date of its own."""
    return f"{time}Z" if "T" in time else f"2025-03-01T{time}{':00' * (len(time) == 5)}Z"


def write(name: str, content: bytes) -> None:
    path = DATA / name
    assert not path.exists(), name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)


def case(
    name: str,
    subject: Subject,
    bad: Bad | None = None,
    *,
    key: str = "signing-1.pub",
    policy: str | None = None,
    as_of: str = "18:00",
    records: list[str] | None = None,
) -> None:
    kind = "package" if "package" in subject else "archive"
    members = {"name": f"{kind}/{name}", **subject, "public-key": key, "policy": policy}
    members |= {"as-of": at(as_of) if kind == "archive" else None}
    members |= {"holds": bad is None, "records": records}
    if bad:
        members |= {"exit": None if bad.exit == 1 else bad.exit, "sealtrail": bad.words}
        members |= {"rule": bad.rule} if bad.rule else {"only": "sealtrail"}
    assert all(members["name"] != each["name"] for each in CASES), name
    CASES.append({key: value for key, value in members.items() if value not in (None, [])})


def write_index() -> None:
    lines = ",\n".join(json.dumps(each) for each in CASES)
    (VECTORS / "cases.json").write_text(f"[\n{lines}\n]\n")
