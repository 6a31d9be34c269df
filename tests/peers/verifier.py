"""A second verifier, written from docs/format.md with other libraries than Sealtrail's.

Usage: verifier.py TRAIL_FOLDER PUBLIC_KEY_FILE MASTER_KEY_FILE
It checks every chain in the folder, and prints each record's id and opened values.
"""

import sys
from pathlib import Path

from verifying import trail
from verifying.keys import Trust
from verifying.rules import Broken


def main() -> None:
    folder, public_file, master_file = map(Path, sys.argv[1:])
    try:
        for line in trail.verify(folder.absolute(), Trust.read(public_file), master_file):
            print(line)
    except Broken as error:
        sys.exit(f"does not hold: {error}")


if __name__ == "__main__":
    main()
