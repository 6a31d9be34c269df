"""A second verifier, written from docs/format.md with other libraries than Sealtrail's.

verifier.py TRAIL_FOLDER PUBLIC_KEY_FILE MASTER_KEY_FILE
    Checks every chain in the folder, and prints each record's id and opened values.
verifier.py package FILE.zip --public-key KEY_FILE_OR_FOLDER [--policy FILE]
    Checks an evidence package, and prints the same of its records once all of them hold.
verifier.py anchors ARCHIVE_FOLDER --public-key KEY_FILE_OR_FOLDER [--policy FILE] [--as-of TIME]
    Checks an archive's anchors, and its segments against them.

It exits with 1 and "does not hold: <rule>" on bad evidence, and with 2 on a wrong call.
"""

import argparse
import sys
from datetime import UTC, datetime
from pathlib import Path

from verifying import anchors, package, records, trail
from verifying.encoding import microseconds
from verifying.keys import Trust
from verifying.policy import Policy
from verifying.rules import Broken, require, rule


def parse(words: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.set_defaults(command="trail", policy=None, master_key=None)
    if words[:1] in (["package"], ["anchors"]):
        parser.add_argument("command")
        parser.add_argument("path", type=Path)
        parser.add_argument("--public-key", type=Path, required=True)
        parser.add_argument("--policy", type=Path)
    else:
        for name in ("path", "public_key", "master_key"):
            parser.add_argument(name, type=Path)
    if words[:1] == ["anchors"]:
        parser.add_argument("--as-of", type=microseconds, default=microseconds(datetime.now(UTC)))
    return parser.parse_args(words)


def check(call: argparse.Namespace, trust: Trust, policy: Policy | None) -> None:
    if call.command == "package":
        shown = package.verify(call.path, trust, policy)
        for each in shown:
            print(records.line(each.record, each.values))
        for each in shown:
            if not each.proven:
                print(f"nothing proves the values of {each.record['id']!r}", file=sys.stderr)
    elif call.command == "anchors":
        rounds = anchors.verify(call.path, trust, policy, call.as_of)
        print(f"rounds: {len(rounds)}; segments anchored: {sum(len(r.leaves) for r in rounds)}")
    else:
        for line in trail.verify(call.path.resolve(), trust, call.master_key):
            print(line)


def main(words: list[str]) -> int:
    call = parse(words)
    try:
        with rule("the call"):
            for path in filter(None, (call.path, call.public_key, call.master_key, call.policy)):
                require(path.exists(), f"{path} is there")
            require(call.path.is_dir() or call.command == "package", f"{call.path} is a folder")
        with rule("the public key"):
            trust = Trust.read(call.public_key)
        with rule("the policy"):
            policy = Policy.read(call.policy) if call.policy else None
    except Broken as error:
        print(f"cannot use {error}", file=sys.stderr)
        return 2
    try:
        with rule(call.command):
            check(call, trust, policy)
    except Broken as error:
        print(f"does not hold: {error}", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
