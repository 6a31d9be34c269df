"""Hashes, base64, JSON and times. Every time is a number of microseconds since 1970."""

import base64
import hashlib
import json
from datetime import UTC, datetime, timedelta
from typing import Any

from .rules import Broken, require

SECOND = 1_000_000
EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def sha256(*parts: bytes) -> bytes:
    return hashlib.sha256(b"".join(parts)).digest()


def to_base64(data: bytes) -> str:
    return base64.b64encode(data).decode()


def from_base64(text: str) -> bytes:
    return base64.b64decode(text, validate=True)


def from_json(text: bytes) -> Any:
    """Refuses a repeated member, on which two readers could disagree."""

    def members(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        require(len(dict(pairs)) == len(pairs), "no member of a JSON object is repeated")
        return dict(pairs)

    return json.loads(text.decode(), object_pairs_hook=members)


def is_json(text: bytes) -> bool:
    def refuse(name: str) -> None:
        raise Broken(f"{name} is no JSON")

    try:
        json.loads(text.decode(), parse_constant=refuse, parse_int=str)
    except (ValueError, Broken):
        return False
    return True


def microseconds(time: str | datetime) -> int:
    moment = datetime.fromisoformat(time) if isinstance(time, str) else time
    return (moment.replace(tzinfo=moment.tzinfo or UTC) - EPOCH) // timedelta(microseconds=1)
