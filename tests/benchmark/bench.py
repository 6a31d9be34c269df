"""Measures Sealtrail beside its JVM peers. Run it through tests/bench."""

import argparse
from collections.abc import Callable
from pathlib import Path

import erasable
import files
import intake
import report
import scaling
import streaming
from meter import Figures


def main() -> None:
    parser = argparse.ArgumentParser("tests/bench", description=__doc__)
    parser.add_argument("stack", type=Path, help=argparse.SUPPRESS)
    every = "logins,keys,intake,growth,search,import,cores,takeover,subjects,packages,zgw,extremes"
    parser.add_argument("--parts", default=every)
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--scale", type=float, default=1, help="multiplies every count of events")
    parser.add_argument("--chart", type=Path, help="where to draw the logins' CPU as SVG")
    arguments = parser.parse_args()
    stack, runs, figures = arguments.stack, arguments.runs, Figures()
    million = int(1_000_000 * arguments.scale)
    fifth = million // 5
    parts: dict[str, Callable[[], None]] = {
        "logins": lambda: streaming.side_by_side(stack, figures, "bankid", million, million, runs),
        "zgw": lambda: streaming.side_by_side(stack, figures, "zgw", fifth, fifth, runs),
        "growth": lambda: streaming.growth(stack, figures, million),
        "extremes": lambda: streaming.extremes(stack, figures, million // 2),
        "intake": lambda: intake.ways_in(stack, figures, million, runs),
        "import": lambda: files.importing(stack, figures, million, runs),
        "subjects": lambda: erasable.subject_keys(figures, fifth, runs),
        "cores": lambda: scaling.cores(stack, figures, million, runs),
        "takeover": lambda: scaling.takeover(stack, figures, 10 * million),
        "keys": lambda: files.record_keys(stack, figures, 10 * million, runs),
        "packages": lambda: files.packages(stack, figures, million // 10),
        "search": lambda: files.searching(stack, figures, 5 * million, runs),
    }
    for part in arguments.parts.split(","):
        if part not in parts:
            parser.error(f"--parts takes {', '.join(parts)}")
        print(part, flush=True)
        parts[part]()
    report.show(figures)
    if arguments.chart:
        report.chart(figures, arguments.chart)


if __name__ == "__main__":
    main()
