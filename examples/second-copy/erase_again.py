#!/usr/bin/env python3
"""Repeats an erasure after a failover, unless that would take a later event along.

Run it only while nothing is being assembled, and all that was is archived: it goes by the archive.
It exits with 1 if it leaves something to decide by hand. See docs/second-copy.md.
"""

import argparse
import json
import re
import subprocess
import sys
from datetime import datetime


def moment(text: str) -> datetime:
    time = datetime.fromisoformat(text)
    if time.tzinfo is None:
        raise ValueError("it has no time zone")
    return time


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trail", required=True)
    parser.add_argument("--subject", required=True, help="the plain value")
    parser.add_argument("--erased", required=True, type=moment, help="such as 2026-03-01T09:30:00Z")
    parser.add_argument("--lost", required=True, type=moment, help="when the first site stopped")
    parser.add_argument("--yes", action="store_true", help="go ahead; otherwise only show")
    args = parser.parse_args()
    if args.erased > args.lost:
        parser.error("--erased is after --lost")

    erase = ["sealtrail", "erase", f"--trail={args.trail}", f"--subject={args.subject}"]
    erase.append(f"--reason=the erasure of {args.erased.isoformat()}, repeated after a failover")
    plan = subprocess.run(erase, capture_output=True, text=True)
    tokens = re.findall(r"^Destroy the key of (s_[\w-]+):", plan.stdout, re.MULTILINE)
    if not tokens:
        if "that subject has no key" not in plan.stderr:
            sys.exit(plan.stdout + plan.stderr)
        print("That subject has no key, so there is nothing to erase.")
        return

    query = ["sealtrail", "query", f"--trail={args.trail}", "--kind=all", "--format=jsonl"]
    query += [f"--subject={token}" for token in tokens]
    found = subprocess.run(query, stdout=subprocess.PIPE, text=True)
    if found.returncode:
        sys.exit("Not all of its rows could be read, so nothing was erased.")
    earlier: list[str] = []
    later: list[str] = []
    for row in map(json.loads, found.stdout.splitlines()):
        # What the first site recorded after the erasure was spared there, whatever its own time.
        was_spared = args.erased <= moment(row["recordedAt"]) <= args.lost
        is_later = was_spared or moment(row["timeStamp"]) >= args.erased
        if row["kind"] != "system":
            (later if is_later else earlier).append(row["id"])

    if not earlier:
        print("No row from before the erasure can be read, so there is nothing to erase.")
    elif later:
        sys.exit(
            "Nothing was erased, as these rows can only go together.\n"
            f"From before the erasure: {' '.join(earlier)}\nFrom after it: {' '.join(later)}"
        )
    else:
        print(f"From before the erasure: {' '.join(earlier)}", flush=True)
        sys.exit(subprocess.run([*erase, "--yes"] if args.yes else erase).returncode)


if __name__ == "__main__":
    main()
