"""Whom the auditor believes, and what is late: "Policies", and the file in docs/evidence.md."""

import re
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from cryptography import x509

from .encoding import SECOND, microseconds
from .keys import WITNESS, Checkpoint, Key
from .rules import Broken, require, unmet
from .stamps import stamped
from .witnesses import cosigned

MEMBERS = {"origins", "quorum", "max_delay", "witnesses", "timestamps", "excused"}
DAY = 86_400
UNITS = {"s": 1, "m": 60, "h": 3600, "d": DAY, "mo": 30 * DAY, "y": 365 * DAY}


@dataclass
class Policy:
    origins: list[str]
    witnesses: list[Key]
    quorum: int
    roots: list[x509.Certificate]
    max_delay: int
    excused: list[tuple[int | None, int]]
    untrue: list[str] = field(default_factory=list)

    @staticmethod
    def read(path: Path) -> "Policy":
        file = tomllib.loads(path.read_text())
        require(file.keys() <= MEMBERS, f"it has no keys but {sorted(MEMBERS)}")
        witnesses = [Key.parse(each["key"], WITNESS) for each in file.get("witnesses", [])]
        roots = [
            root
            for each in file.get("timestamps", [])
            for root in x509.load_pem_x509_certificates((path.parent / each["root"]).read_bytes())
        ]
        origins, quorum = file.get("origins", []), file.get("quorum", len(witnesses))
        require(isinstance(origins, list), "origins is a list")
        require(origins or not witnesses, "it has origins if it has witnesses")
        require(len({w.public for w in witnesses}) == len(witnesses), "no witness is listed twice")
        require(0 <= quorum <= len(witnesses), "it has witnesses enough for its quorum")
        require(quorum or roots, "it asks for a witness or a time authority")
        excused = [
            (microseconds(each["from"]) if "from" in each else None, microseconds(each["to"]))
            for each in file.get("excused", [])
        ]
        return Policy(
            origins, witnesses, quorum, roots, period(file.get("max_delay", "24h")), excused
        )

    def vouched(self, checkpoint: Checkpoint, lines: list[str], stamps: list[bytes]) -> int | None:
        """When the policy vouches for the checkpoint, if it does."""
        if self.origins and checkpoint.origin not in self.origins:
            self.untrue.append("the origin is one of the policy")
            return None
        cosigned_at: dict[bytes, int] = {}
        stamped_at = []
        for line in lines if self.witnesses else []:
            with self.passing_over():
                witness, time = cosigned(line, checkpoint, self.witnesses)
                cosigned_at[witness.public] = min(time, cosigned_at.get(witness.public, time))
        for stamp in stamps if self.roots else []:
            with self.passing_over():
                stamped_at.append(stamped(stamp, checkpoint, self.roots))
        if len(cosigned_at) < self.quorum:
            self.untrue.append("a quorum of witnesses has cosigned")
            return None
        if self.roots and not stamped_at:
            self.untrue.append("an authority has stamped")
            return None
        return max(sorted(cosigned_at.values())[: self.quorum] + sorted(stamped_at)[:1])

    def due(self, claimed: int) -> int:
        """The last time at which what claims this time is not late."""
        for start, end in sorted(self.excused, key=lambda span: span[1]):
            if (start is None or claimed + self.max_delay >= start) and claimed <= end:
                claimed = end
        return claimed + self.max_delay

    def excuses(self, time: int) -> bool:
        return any((start is None or start <= time) and time <= end for start, end in self.excused)

    @contextmanager
    def passing_over(self) -> Iterator[None]:
        """An answer that does not count is no failure, but it may explain one."""
        try:
            yield
        except Exception as error:
            self.untrue.append(unmet(error))

    def lacking(self) -> str:
        """The first thing that was wrong with the answers, for the end of a message."""
        return f", which needs that {self.untrue[0]}" if self.untrue else ""


def period(text: str) -> int:
    parts = re.fullmatch(r"([0-9]+)(s|m|h|d|mo|y)", text)
    if not parts:
        raise Broken("a period is a number and a unit, like 6h")
    return int(parts[1]) * UNITS[parts[2]] * SECOND
