"""Runs every case of cases.json through Sealtrail and the second verifier.

Usage: check.py BINARY [PART_OF_A_NAME]
It prints a line for each case, and exits with 1 if either verifier disagrees with one.
"""

import io
import json
import os
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent
DATA = HERE / "data"
sys.path.insert(0, str(HERE.parent / "peers"))

import verifier  # noqa: E402

Case = dict[str, Any]


@dataclass(frozen=True)
class Outcome:
    code: int
    output: str
    errors: str


def lay_out(case: Case, folder: Path) -> Path:
    """The case's package, or its archive: each layer over the one before, less what is removed."""
    folder.mkdir()
    if "package" in case:
        return DATA / "packages" / str(case["package"])
    archive = folder / "archive"
    for layer in case["archive"]:
        shutil.copytree(DATA / "layers" / layer, archive, dirs_exist_ok=True)
    for name in case.get("without", []):
        (shutil.rmtree if (archive / name).is_dir() else os.remove)(archive / name)
    return archive


def options(case: Case) -> list[str]:
    words = ["--public-key", str(DATA / "keys" / case["public-key"])]
    if "policy" in case:
        words += ["--policy", str(DATA / "policies" / case["policy"])]
    return words + (["--as-of", case["as-of"]] if "as-of" in case else [])


def run_sealtrail(binary: Path, case: Case, evidence: Path, folder: Path) -> Outcome:
    subject = ["--evidence", evidence] if "package" in case else ["--dir", folder]
    variables = {key: value for key, value in os.environ.items() if "SEALTRAIL_" not in key}
    call = [str(word) for word in (binary, "verify", *subject, *options(case))]
    done = subprocess.run(call, capture_output=True, text=True, cwd=folder, env=variables)
    # An archive's findings are data, and go to standard output among what is sound.
    problems = [line for line in done.stdout.splitlines() if line.startswith("PROBLEM")]
    return Outcome(done.returncode, done.stdout, "\n".join([*problems, done.stderr]))


def run_second(case: Case, evidence: Path) -> Outcome:
    command = "package" if "package" in case else "anchors"
    with redirect_stdout(io.StringIO()) as output, redirect_stderr(io.StringIO()) as errors:
        code = verifier.main([command, str(evidence), *options(case)])
    return Outcome(code, output.getvalue(), errors.getvalue())


def judge(who: str, outcome: Outcome, code: int, words: str) -> list[str]:
    if outcome.code == code and (code == 0 or words in outcome.errors):
        return []
    expected = f"{code} and {words!r}" if code else "0"
    return [f"{who} should give {expected}, but gives {outcome.code}: {outcome.errors.strip()}"]


def value_of(text: str) -> object:
    """Sealtrail shows a rejected message as text, unless it is JSON."""
    try:
        return json.loads(text)
    except ValueError:
        return text


def compare_records(case: Case, first: Outcome, second: Outcome) -> list[str]:
    """Both must print the same records and values, and of the sorts that the case names."""
    events = [json.loads(line) for line in first.output.splitlines()]
    lines = [json.loads(line) for line in second.output.splitlines()]
    if [event["id"] for event in events] != [name for name, _ in lines]:
        return ["they print different records"]
    problems = []
    for event, (name, texts) in zip(events, lines, strict=True):
        revealed = event["secure"] if event["values"] in ("proven", "unproven") else {}
        if revealed != {path: value_of(text) for path, text in texts.items()}:
            problems.append(f"they print different values for {name}: {revealed} and {texts}")
    sorts = sorted({f"{event['kind']} {event['values']}" for event in events})
    if sorts != case.get("records", sorts):
        problems.append(f"its records are {sorts}")
    return problems


def disagreements(case: Case, first: Outcome, second: Outcome) -> list[str]:
    code = 0 if case["holds"] else case.get("exit", 1)
    problems = judge("sealtrail", first, code, case.get("sealtrail", ""))
    second_code = 0 if case.get("only") == "sealtrail" else code
    problems += judge("verifier.py", second, second_code, case.get("rule", ""))
    if "package" in case and case["holds"] and not problems:
        return compare_records(case, first, second)
    if "package" in case and not case["holds"] and first.output:
        problems.append("sealtrail prints records of a package that does not hold")
    return problems


def main() -> int:
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    binary = Path(sys.argv[1]).resolve()
    cases = json.loads((HERE / "cases.json").read_text())
    cases = [case for case in cases if "".join(sys.argv[2:]) in case["name"]]
    failed = 0
    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(2) as pool:
        runs = []
        for number, case in enumerate(cases):
            folder = Path(scratch, str(number))
            evidence = lay_out(case, folder)
            runs.append(
                (case, evidence, pool.submit(run_sealtrail, binary, case, evidence, folder))
            )
        for case, evidence, run in runs:
            second = run_second(case, evidence)
            problems = disagreements(case, run.result(), second)
            failed += bool(problems)
            verdict = "DISAGREES" if problems else "holds" if case["holds"] else "refused"
            print(
                f"{verdict:9} {case['name']}", *(" ".join(p.split()) for p in problems), sep=" | "
            )
    good = sum(case["holds"] for case in cases)
    print(f"{good} good and {len(cases) - good} bad cases; disagreements: {failed}")
    return 1 if failed or not cases else 0


if __name__ == "__main__":
    sys.exit(main())
