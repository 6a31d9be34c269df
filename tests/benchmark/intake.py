"""What the ways in cost: sealing, `ingest`, and one call of the library."""

import http.client
import itertools
import json
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from urllib.parse import urlsplit

from meter import TOOL, Figures, run, running
from sites import TOKEN
from trail import BROKERS, Trail

BATCH, CALLERS = 500, 4


def post_all(url: str, trail: str, bodies: list[bytes]) -> None:
    connection = http.client.HTTPConnection(urlsplit(url).netloc)
    headers = {"Authorization": f"Bearer {TOKEN}", "Content-Type": "application/x-ndjson"}
    for body in bodies:
        connection.request("POST", f"/v1/trails/{trail}/events", body, headers)
        reply = connection.getresponse()
        said = reply.read()
        if reply.status != http.client.OK:
            raise SystemExit(f"ingest answered {said!r}")


def ingesting(trail: Trail, figures: Figures, bodies: list[bytes]) -> None:
    with running(trail.folder, *trail.ours("ingest", "--listen", "127.0.0.1:0")) as ingest:
        url = ingest.url_after("listening on ")
        with ThreadPoolExecutor(CALLERS) as pool:
            shares = [bodies[first::CALLERS] for first in range(CALLERS)]
            list(pool.map(lambda share: post_all(url, trail.name, share), shares))
        figures.add(f"{trail.intake}: ingest, µs", 1e6 * ingest.sample() / trail.events)
        figures.add(f"{trail.intake}: ingest, MiB", ingest.peak)


def ways_in(stack: Path, figures: Figures, events: int, runs: int) -> None:
    trails = [Trail(stack, "bankid", events, intake=intake) for intake in ["plain", "sealed"]]
    for _, trail in itertools.product(range(runs), trails):
        figures.add(f"{trail.intake}: assembler, µs", 1e6 * trail.assemble_all().cpu / events)
        trail.clear()

    source = run(stack, TOOL, "events", "bankid", events).out
    with source.open("rb") as lines:
        bodies = list(iter(lambda: b"".join(itertools.islice(lines, BATCH)), b""))
    source.unlink()
    for _, trail in itertools.product(range(runs), trails):
        ingesting(trail, figures, bodies)

    sealed = trails[-1]
    key = (sealed.folder / "keys/intake-1.pub").read_text()
    for _ in range(runs):
        probe = run(sealed.folder, TOOL, "emit", BROKERS, sealed.name, key, 20_000)
        names = ["emit", "sealed emit", "bare send"]
        for name, seconds in zip(names, json.loads(probe.out.read_text()), strict=True):
            figures.add(f"{name}, p99 µs", 1e6 * seconds)
    for trail in trails:
        trail.drop()
