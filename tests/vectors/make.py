"""Makes cases.json and data/ anew, with fresh keys. It needs `faketime` and `openssl`.

Usage: make.py BINARY
"""

import shutil
import sys
import tempfile
from pathlib import Path

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent / "peers"))

from making import anchor_cases, package_cases, policy_cases, revocation_cases  # noqa: E402
from making.index import DATA, write_index  # noqa: E402
from making.story import Story  # noqa: E402


def main() -> None:
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    shutil.rmtree(DATA, ignore_errors=True)
    with tempfile.TemporaryDirectory() as scratch:
        story = Story(Path(sys.argv[1]).resolve(), Path(scratch))
        for cases in (package_cases, anchor_cases, policy_cases, revocation_cases):
            cases.make(story)
    write_index()


if __name__ == "__main__":
    main()
