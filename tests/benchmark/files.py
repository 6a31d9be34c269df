"""The commands that need no broker: import, search, and new subject keys."""

import json
import os
import re
import shutil
import time
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import duckdb
from meter import SEALTRAIL, TOOL, Figures, Process, run, running, unique

TOKEN = "a-made-up-benchmark-token"


def site(stack: Path, settings: str = "") -> Path:
    folder = stack / unique("site")
    folder.mkdir()
    (folder / "token").write_text(TOKEN)
    (folder / "sealtrail.toml").write_text(f"""
        archive.url = "archive"
        keys.dir = "keys"
        trails.bench.profile = "bankid"
        serve.tokens = [{{ name = "bench", secret = {{ file = "token" }}, read = ["*"] }}]
        {settings}
    """)
    return folder


def ours(folder: Path, *words: object, cores: str = "0,1") -> Process:
    return run(folder, "taskset", "-c", cores, SEALTRAIL, "--config", "sealtrail.toml", *words)


def imported(stack: Path, source: Path, cores: str = "0,1") -> Process:
    folder = site(stack)
    process = ours(folder, "import", "--trail", "bench", source, cores=cores)
    shutil.rmtree(folder)
    return process


def importing(stack: Path, figures: Figures, events: int, runs: int) -> None:
    source = run(stack, TOOL, "events", "bankid", events).out
    for _ in range(runs):
        figures.add("import, one core, s", imported(stack, source, "0").seconds)
        with ThreadPoolExecutor(2) as pool:
            pair = pool.map(partial(imported, stack, source), "01")
            figures.add("import, two side by side, s each", max(it.seconds for it in pair) / 2)
        small = imported(stack, source)
        figures.add("import, two cores, s", small.seconds)
        figures.add("import, µs", 1e6 * small.cpu / events)
        figures.add("import, MiB", small.peak)
    source.unlink()

    source = run(stack, TOOL, "events", "bankid", 10 * events).out
    large = imported(stack, source)
    figures.add("import of ten times as many, s", large.seconds)
    figures.add("import of ten times as many, µs", 1e5 * large.cpu / events)
    figures.add("import of ten times as many, MiB", large.peak)
    source.unlink()


def searching(stack: Path, figures: Figures, events: int, runs: int) -> None:
    # At this size, a segment holds about 10,000 logins.
    folder = site(stack, 'archive.max_size = "1MiB"')
    source = run(stack, TOOL, "events", "bankid", events).out
    ours(folder, "import", "--trail", "bench", source)
    with source.open() as file:
        person = re.findall(r'"personal-number":"(\d+)"', file.read(100_000))[0]
    source.unlink()
    segments = list((folder / "archive/bench").rglob("*.parquet"))
    figures.add("search: segments", len(segments))

    cold = ours(folder, "query", "--trail=bench", "--subject", person, "--format=jsonl", "--stats")
    rows = [json.loads(line) for line in cold.out.read_text().splitlines()]
    share = re.search(r"([\d.]+) ?%", cold.err.read_text())
    if not rows or not share:
        raise SystemExit(f"the search found nothing:\n{cold.err.read_text()}")
    figures.add("search: cold, % of bytes read", float(share[1]))
    figures.add("search: cold, ms", 1e3 * cold.seconds)

    engine = duckdb.connect(config={"autoinstall_known_extensions": False})
    engine.execute("SET parquet_metadata_cache = true")
    query = "SELECT * EXCLUDE (timeStamp, recordedAt) FROM read_parquet(?) WHERE subject = ?"
    arguments = [os.fspath(folder / "archive/bench/**/*.parquet"), rows[0]["subject"]]
    words = ["--config", "sealtrail.toml", "serve", "--listen", "127.0.0.1:0"]
    with running(folder, SEALTRAIL, *words) as server:
        url = f"{server.url_after('listening on ')}/v1/events?trail=bench&subject={person}"
        request = urllib.request.Request(url, headers={"Authorization": f"Bearer {TOKEN}"})
        for turn in range(runs + 1):
            started = time.monotonic()
            with urllib.request.urlopen(request) as reply:
                served = json.load(reply)["events"]
            middle = time.monotonic()
            found = engine.execute(query, arguments).fetchall()
            if not len(served) == len(found) == len(rows):
                raise SystemExit("the searches disagree")
            if turn:
                figures.add("search: DuckDB warm, ms", 1e3 * (time.monotonic() - middle))
                figures.add("search: warm, ms", 1e3 * (middle - started))
    shutil.rmtree(folder)


def record_keys(stack: Path, figures: Figures, count: int, runs: int) -> None:
    for _ in range(runs):
        cpu = run(stack, TOOL, "record-keys", stack / unique("keys"), count).cpu
        figures.add("a record's own key, µs", 1e6 * cpu / count)


def packages(stack: Path, figures: Figures, events: int) -> None:
    for count in [events // 10, events, 10 * events]:
        folder = site(stack, 'archive.max_size = "4MiB"')
        source = run(stack, TOOL, "events", "bankid", count).out
        ours(folder, "import", "--trail", "bench", source)
        ours(folder, "anchor")
        made = ours(folder, "evidence", "--trail=bench", "--reveal", "--reason=a", "--out=a.zip")
        checked = ours(folder, "verify", "--evidence=a.zip", "--json")
        if json.loads(checked.out.read_text())["records"] != count:
            raise SystemExit("the package lacks records")
        for name, process in [("making", made), ("checking", checked)]:
            figures.add(f"{name} a package of {count}, s", process.seconds)
            figures.add(f"{name} a package of {count}, MiB", process.peak)
        figures.add(f"a package of {count}, MB", (folder / "a.zip").stat().st_size / 1e6)
        source.unlink()
        shutil.rmtree(folder)
