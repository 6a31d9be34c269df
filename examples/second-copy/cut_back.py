#!/usr/bin/env python3
"""Fills a new bucket with as much of a second copy as can be carried on from.

Each chain ends before its first missing segment, and an erasable trail's events end where the copy
of the subject keys does. The old bucket is only read. See docs/second-copy.md.
"""

import argparse
import json
import os
import re
import subprocess
import sys
from collections import defaultdict
from datetime import UTC, date, datetime, timedelta

SEGMENT = re.compile(r"([^_/][^/]*)/date=[\d-]+/(p\d+|import|system)-(\d+)\.parquet")
NOT_FOUND = (3, 4)
NEVER = datetime.max.replace(tzinfo=UTC)

Stored = dict[str, datetime]
Chain = dict[int, str]


def run(*command: str, feed: str = "", allow: tuple[int, ...] = ()) -> str:
    done = subprocess.run(command, input=feed, stdout=subprocess.PIPE, text=True)
    if done.returncode not in (0, *allow):
        sys.exit(f"{done.stdout}`{' '.join(command)}` failed")
    return done.stdout


def use_archive(place: str) -> None:
    os.environ["SEALTRAIL_ARCHIVE_URL"] = f"s3://{place.partition(':')[2]}"


def listing(place: str) -> Stored:
    text = run("rclone", "lsjson", "-R", "--files-only", "--use-server-modtime", place)
    return {it["Path"]: datetime.fromisoformat(it["ModTime"]) for it in json.loads(text)}


def first_missing(chain: Chain, start: int) -> int:
    while start in chain:
        start += 1
    return start


def expired_through(trail: str, system: Chain, stored: Stored) -> dict[str, int]:
    """Each chain's last expired segment, by the statements that lie before any hole."""
    end = first_missing(system, 0)
    if end == 0:
        return {}
    latest = stored[system[end - 1]] if end < max(system) else NEVER
    query = ["sealtrail", "query", f"--trail={trail}", "--kind=system", "--type=expiry"]
    through: dict[str, int] = {}
    # A search exits with 1 where it has passed over a missing segment.
    for row in map(json.loads, run(*query, "--format=jsonl", allow=(1,)).splitlines()):
        last = SEGMENT.fullmatch(f"{trail}/{row['actionData']['through']['key']}")
        if last and datetime.fromisoformat(row["recordedAt"]) <= latest:
            through[last[2]] = max(through.get(last[2], 0), int(last[3]))
    return through


def cut(name: str, chain: Chain, expired: int, keys_until: datetime, stored: Stored) -> list[str]:
    """The segments that a chain loses."""
    end = first_missing(chain, expired + 1) if expired else first_missing(chain, 0)
    if expired and end - 1 not in chain:
        sys.exit(f"{name} cannot go on: the segment after its expired ones did not arrive")
    for number in sorted(it for it in chain if expired < it < end):
        if stored[chain[number]] < keys_until:
            continue
        if expired and number == expired + 1:
            print(f"{chain[number]} stays, as it follows an expiry. Any rows in it may lack keys.")
            continue
        end = number
        break
    return [path for number, path in sorted(chain.items()) if number >= end]


def lock_anchors(place: str, kept: list[str], until: date) -> None:
    """`expire --extend` locks only the trails."""
    rounds = [it for it in kept if it.startswith("_anchors/") and it.endswith(".round")]
    if not rounds:
        return
    # The newest round has the lowest name, and its last leaf says how it was locked.
    leaf = run("rclone", "cat", f"{place}/{min(rounds)}").splitlines()[-1]
    mode = json.loads(leaf.removeprefix("round "))["lock"]
    if mode != "none":
        days = (until - datetime.now(UTC).date()).days
        folder = f"{place.replace(':', '/', 1)}/_anchors/"
        run("mc", "retention", "set", "--recursive", mode, f"{days}d", folder)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("archive", help="the copy, as rclone names it")
    parser.add_argument("subjects", help="the copy of the subject keys")
    parser.add_argument("--into", help="the new archive; without it, only show what would be cut")
    parser.add_argument("--until", type=date.fromisoformat, help="a day after the last lock ends")
    parser.add_argument("--raw-hours", type=float, default=72, help="raw_retention (default: 72)")
    args = parser.parse_args()
    if args.into and not args.until:
        parser.error("--into needs --until")
    subjects = args.subjects.rstrip("/")

    use_archive(args.archive)
    stored = listing(args.archive)
    trails: dict[str, dict[str, Chain]] = defaultdict(lambda: defaultdict(dict))
    for segment in filter(None, map(SEGMENT.fullmatch, stored)):
        trails[segment[1]][segment[2]][int(segment[3])] = segment[0]
    if not trails:
        sys.exit(f"{args.archive} has no segments")

    with_keys = set(run("rclone", "lsf", "--dirs-only", subjects, allow=NOT_FOUND).split())
    erasable = {it for it in trails if f"_trails/{it}/erasable" in stored or f"{it}/" in with_keys}
    copied_at = NEVER
    if erasable:
        text = run("rclone", "cat", f"{subjects}.copied-at", allow=NOT_FOUND).strip()
        if not text:
            sys.exit(f"{subjects}.copied-at is missing, and a trail is erasable")
        copied_at = datetime.fromisoformat(text)

    dropped: set[str] = set()
    for trail, chains in sorted(trails.items()):
        through = expired_through(trail, chains.get("system", {}), stored)
        for name, chain in sorted(chains.items()):
            keys_until = copied_at if trail in erasable and name != "system" else NEVER
            if lost := cut(f"{trail}/{name}", chain, through.get(name, 0), keys_until, stored):
                print(f"{trail}/{name} loses {len(lost)} segments, from {stored[lost[0]]} on.")
                dropped.update(lost)
    earliest = min((stored[path] for path in dropped), default=NEVER)
    if earliest < datetime.now(UTC) - timedelta(hours=args.raw_hours):
        sys.exit("Kafka no longer has all of those events, so nothing was copied.")
    # Later rounds name segments that will be written anew.
    dropped.update(it for it in stored if it.startswith("_anchors/") and stored[it] >= earliest)
    # `init` makes no keys for a trail that says it has some.
    for trail in erasable:
        mark = f"_trails/{trail}/erasable"
        if f"{trail}/" not in with_keys and stored[mark] >= copied_at:
            print(f"{trail} has become erasable since the keys were copied.")
            dropped.add(mark)
    if not dropped:
        print("Nothing needs to be cut.")
    if not args.into:
        return

    kept = [path for path in stored if path not in dropped]
    copy = ["rclone", "copy", "--ignore-existing", "--files-from-raw=-"]
    run(*copy, args.archive, args.into, feed="\n".join(kept))
    lock_anchors(args.into, kept, args.until)
    use_archive(args.into)
    for trail in trails:
        run("sealtrail", "expire", f"--trail={trail}", "--extend", f"--until={args.until}", "--yes")
        run("sealtrail", "hold", "resume", f"--trail={trail}")
    print(run("sealtrail", "verify"), end="")


if __name__ == "__main__":
    main()
