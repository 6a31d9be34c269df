"""An erasable trail whose subject keys lie behind the stand-in for S3."""

import json
import os
import shutil
import tempfile
import time
import urllib.request
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import confluent_kafka.admin
from meter import SEALTRAIL, TOOL, Figures, Process, run, running, unique
from sites import DELAY_MS, TOKEN
from trail import BROKERS

NEVER = 1 << 60
REVEALED = 1000


class Cases:
    """A ZGW trail. Its objects lie in memory, so that the stand-in takes little of the cores.

    Each thread has one partition, so that it meets every subject in its first round of events.
    """

    def __init__(self, folder: Path, is_erasable: bool, threads: int) -> None:
        self.threads = threads
        self.folder, self.is_erasable, self.name = folder, is_erasable, unique("cases")
        self.admin = confluent_kafka.admin.AdminClient({"bootstrap.servers": BROKERS})

    def words(self, *words: object) -> list[object]:
        return [SEALTRAIL, "--config", "sealtrail.toml", *words]

    def run(self, *words: object) -> Process:
        return run(self.folder, *self.words(*words))

    @contextmanager
    def store(self, delay: int, has_kafka: bool = True) -> Iterator[None]:
        with running(self.folder, TOOL, "s3", self.folder, delay) as s3:
            (self.folder / "sealtrail.toml").write_text(f"""
                {f'kafka."bootstrap.servers" = "{BROKERS}"' if has_kafka else ""}
                keys = {{ dir = "keys", subjects = "s3://subjects" }}
                services.group = "{self.name}"
                services.listen = "127.0.0.1:0"
                services.threads = {self.threads}
                serve.tokens = [{{ name = "a", secret = "{TOKEN}", read = ["*"], reveal = ["*"] }}]
                [archive]
                url = "s3://archive"
                endpoint = "{s3.url_after("listening on ")}"
                lock = "none"
                [trails.{self.name}]
                profile = "zgw"
                erasable = {json.dumps(self.is_erasable)}
                erase_delay = "1s"
                partitions = {self.threads}
            """)
            self.run("init")
            yield

    def add(self, how: str, count: int, cases: range, period: int = NEVER) -> None:
        with tempfile.TemporaryDirectory() as scratch:
            source = run(Path(scratch), TOOL, "rounds", count, cases.start, cases.stop, period).out
            self.run(how, "--trail", self.name, source)

    def rate(self, warm_up: int, events: int) -> float:
        """How many events a second an assembler takes, after the first."""
        with running(self.folder, *self.words("assemble", "--trail", self.name)) as assembler:

            def done() -> float:
                return sum(assembler.metric("sealtrail_assembled_total"))

            assembler.wait_until(lambda: done() >= warm_up)
            before, started = done(), time.monotonic()
            assembler.wait_until(lambda: done() >= events)
            seconds = time.monotonic() - started
            assembler.stop()
        return (events - before) / seconds

    def count(self, kind: str) -> int:
        return len(os.listdir(self.folder / "subjects" / self.name / kind))


@contextmanager
def cases(threads: int = 1, is_erasable: bool = True) -> Iterator[Cases]:
    trail = Cases(Path(tempfile.mkdtemp(dir="/dev/shm")), is_erasable, threads)
    try:
        yield trail
    finally:
        shutil.rmtree(trail.folder)
        topics = [it for it in trail.admin.list_topics().topics if trail.name in it]
        for deleted in trail.admin.delete_topics(topics).values() if topics else []:
            deleted.result()


def new_subjects(figures: Figures, subjects: int, threads: int) -> None:
    with cases(threads) as trail, trail.store(DELAY_MS):
        trail.add("send", subjects, range(subjects))
        rate = trail.rate(subjects // 10, subjects)
        figures.add(f"threads={threads}: new subjects a second", rate)
        if trail.count("names") != subjects:
            raise SystemExit("not every subject has a key")


def known_subjects(figures: Figures, events: int, subjects: int, threads: int) -> None:
    with cases(threads, is_erasable=False) as trail, trail.store(DELAY_MS):
        trail.add("send", events, range(subjects))
        plain = trail.rate(events // 4, events)
    figures.add(f"threads={threads}: plain events a second", plain)

    with cases(threads) as trail:
        with trail.store(0):
            trail.run("hold", "place", "--trail", trail.name, "--from=2020-01-01", "--reason=a")
            trail.add("send", subjects, range(subjects, 2 * subjects), period=1)
            trail.rate(0, subjects)
        # At half the plain rate, this is an erasure every second.
        period = int(plain / 2)
        with trail.store(DELAY_MS):
            trail.add("send", events, range(subjects), period)
            rate = trail.rate(events // 4, events)
        if trail.count("due") != subjects + events // period:
            raise SystemExit("not every erasure is deferred")
    figures.add(f"threads={threads}: erasable events a second", rate)
    figures.add(f"threads={threads}: erasures a second", rate / period)


def revealing(figures: Figures, runs: int) -> None:
    with cases() as trail:
        with trail.store(0, has_kafka=False):
            trail.add("import", REVEALED, range(REVEALED))
            trail.run("query", "--limit=1")
        words = trail.words("serve", "--listen", "127.0.0.1:0")
        with trail.store(DELAY_MS, has_kafka=False), running(trail.folder, *words) as serve:
            body = json.dumps({"trail": trail.name, "limit": REVEALED, "reason": "a"}).encode()
            headers = {"Authorization": f"Bearer {TOKEN}", "Content-Type": "application/json"}
            url = serve.url_after("listening on ") + "/v1/events"
            for _ in range(runs):
                started = time.monotonic()
                with urllib.request.urlopen(urllib.request.Request(url, body, headers)) as reply:
                    page = reply.read()
                figures.add("revealing 1,000 subjects: serve, s", time.monotonic() - started)
                query = trail.run("query", "--reveal", "--format=jsonl")
                figures.add("revealing 1,000 subjects: a fresh query, s", query.seconds)
                served = [it for it in json.loads(page)["events"] if it["event"]["wijzigingen"]]
                if not len(served) == query.out.read_text().count("wijzigingen") == REVEALED:
                    raise SystemExit("not every row was revealed")


def subject_keys(figures: Figures, events: int, runs: int) -> None:
    for threads in [1, 4] * runs:
        new_subjects(figures, events // 8, threads)
        known_subjects(figures, events, events // 20, threads)
    revealing(figures, runs)
