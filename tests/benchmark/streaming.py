"""The services and their peers, in turns on one broker."""

import base64
import hmac
import json
import os
import shutil
import time
import tomllib
from contextlib import AbstractContextManager
from pathlib import Path

import confluent_kafka.admin
from meter import ROOT, SEALTRAIL, TOOL, Figures, Process, run, running, unique
from sites import TOKEN

BROKERS = os.environ.get("TEST_KAFKA", "")
LATENCY_EVENTS = 100_000
COLUMNS = {
    "bankid": {
        "timeStamp": "timestamp",
        "correlationID": "data.authn-request-id",
        "type": "type",
        "action": "data.operation",
        "source": "data.rp",
        "resource": "data.order-ref",
        "actor": "principal",
        "subject": "data.user.personal-number",
    },
    "zgw": {
        "timeStamp": "aanmaakdatum",
        "type": "resource",
        "action": "actie",
        "outcome": "resultaat",
        "source": "bron",
        "resource": "resourceUrl",
        "actor": "gebruikersId",
    },
}


class Trail:
    """A raw topic full of events. Each run reads all of it into fresh outputs."""

    def __init__(
        self, stack: Path, profile: str, events: int, partitions: int = 4, intake: str = "plain"
    ) -> None:
        self.profile, self.partitions, self.name = profile, partitions, unique(profile)
        self.intake = intake
        self.folder = stack / self.name
        self.folder.mkdir()
        self.raw, self.canonical = f"audit.raw.{self.name}", f"audit.canonical.{self.name}"
        self.admin = confluent_kafka.admin.AdminClient({"bootstrap.servers": BROKERS})
        self.configure()
        source = run(self.folder, TOOL, "events", profile, events).out
        run(self.folder, *self.ours("send", "--trail", self.name, source))
        source.unlink()
        self.events = events

    def ours(self, *words: object) -> list[object]:
        return [SEALTRAIL, "--config", "sealtrail.toml", *words]

    def configure(self) -> None:
        (self.folder / "sealtrail.toml").write_text(f"""
            kafka."bootstrap.servers" = "{BROKERS}"
            keys.dir = "keys"
            services = {{ group = "{unique("bench")}", listen = "127.0.0.1:0" }}
            [archive]
            url = "s3://bench/{unique("run")}"
            endpoint = "{os.environ["TEST_S3"]}"
            lock = "compliance"
            [trails.{self.name}]
            profile = "{self.profile}"
            retention = "1d"
            erasable = false
            partitions = {self.partitions}
            intake = "{self.intake}"
            [[ingest.tokens]]
            name = "bench"
            secret = "{TOKEN}"
            write = ["{self.name}"]
            rate = 10_000_000
        """)
        run(self.folder, *self.ours("init"))

    def clear(self) -> None:
        """Gives the next run an empty canonical topic, archive and group."""
        self.admin.delete_topics([self.canonical])[self.canonical].result()
        time.sleep(0.5)
        self.configure()

    def peer(
        self, name: str, heap: str, source: str, warm_up: int
    ) -> AbstractContextManager[Process]:
        secret = base64.b64decode((self.folder / "keys/mac-1.key").read_text())
        profile = tomllib.loads((ROOT / f"lib/profile/built-in/{self.profile}.toml").read_text())
        shutil.rmtree(self.folder / "peer", ignore_errors=True)
        (self.folder / "peer").mkdir()
        job = {
            "brokers": BROKERS,
            "group": unique("peer"),
            "from": source,
            "to": self.canonical,
            "folder": self.folder / "peer",
            "schemas": ROOT / "schemas/avro",
            "key": hmac.digest(secret, b"mac\0" + self.name.encode(), "sha256").hex(),
            "warm-up": warm_up,
            "total": self.events,
        }
        job |= {f"column.{column}": path for column, path in COLUMNS[self.profile].items()}
        for path, rule in profile["fields"].items():
            job[f"field.{path}"] = rule.split()[0] if isinstance(rule, str) else rule["treat"]
        (self.folder / "job").write_text("".join(f"{k}={v}\n" for k, v in job.items()))
        built = Path(os.environ["TEST_TOOLS"]) / "peers"
        java = Path(os.environ["JAVA_HOME"]) / "bin/java" if "JAVA_HOME" in os.environ else "java"
        options = [
            f"-Xmx{heap}",
            "-XX:+UseSerialGC",
            "-cp",
            f"{built}/classes:{built}/dependency/*",
        ]
        return running(self.folder, java, *options, f"peers.{name}", "job")

    def latency(self) -> float:
        words = ["latency", BROKERS, self.name, self.canonical, LATENCY_EVENTS]
        self.events += LATENCY_EVENTS
        return 1e3 * float(run(self.folder, TOOL, *words).out.read_text())

    def assemble(self, assembler: Process) -> None:
        count = "sealtrail_assembled_total"
        assembler.wait_until(lambda: sum(assembler.metric(count)) >= self.events)

    def archive(self, archiver: Process) -> None:
        lag = f'sealtrail_lag_messages{{role="archiver",trail="{self.name}"}}'
        restored = f'archiving trail="{self.name}"'
        archiver.wait_until(lambda: archiver.err.read_text().count(restored) >= self.partitions)
        # The gauge is a few seconds old, and the last transaction's marker counts as lag.
        time.sleep(3.5)
        archiver.wait_until(lambda: archiver.metric(lag)[0] <= self.partitions)

    def assemble_all(self) -> Process:
        with running(self.folder, *self.ours("assemble")) as assembler:
            self.assemble(assembler)
            return assembler.stop()

    def archive_all(self) -> Process:
        with running(self.folder, *self.ours("archive")) as archiver:
            self.archive(archiver)
            return archiver.stop()

    def verify(self) -> Process:
        verify = run(self.folder, *self.ours("verify", "--trail", self.name, "--json"))
        if json.loads(verify.out.read_text())["archived"] != self.events:
            raise SystemExit(f"the archive does not hold all {self.events} events")
        return verify

    def drop(self) -> None:
        for deleted in self.admin.delete_topics([self.raw, self.canonical]).values():
            deleted.result()


def one_round(trail: Trail, figures: Figures, warm_up: int) -> None:
    def add(name: str, value: float) -> None:
        figures.add(f"{trail.profile}: {name}", value)

    timed, folder = trail.profile == "bankid", trail.folder
    floor = run(folder, TOOL, "floor", BROKERS, trail.raw, trail.canonical, trail.events)
    add("floor, µs", 1e6 * floor.cpu / trail.events)

    trail.clear()
    with trail.peer("StreamsAssembler", "192m", trail.raw, warm_up) as streams:
        streams.wait_until(streams.out.read_text)
        add("Kafka Streams, µs", 1e6 * float(streams.out.read_text()))
        add("Kafka Streams, MiB", streams.peak)
        if timed:
            time.sleep(0.5)
            add("Kafka Streams, p99 ms", trail.latency())

    trail.clear()
    with running(folder, *trail.ours("assemble")) as assembler:
        trail.assemble(assembler)
        add("assembler, µs", 1e6 * assembler.sample() / trail.events)
        add("assembler, MiB", assembler.peak)
        if timed:
            add("assembler, p99 ms", trail.latency())
        assembler.stop()

    with trail.peer("ParquetArchiver", "256m", trail.canonical, warm_up) as sink:
        add("parquet-java, µs", 1e6 * float(sink.wait().out.read_text()))
        add("parquet-java, MiB", sink.peak)
    stored = sum(file.stat().st_size for file in (folder / "peer").iterdir())
    add("parquet-java, bytes", stored / trail.events)

    archiver = trail.archive_all()
    add("archiver, µs", 1e6 * archiver.cpu / trail.events)
    add("archiver, MiB", archiver.peak)
    sizes = [line.split("bytes=")[1:] for line in archiver.err.read_text().splitlines()]
    add("archiver, bytes", sum(int(size[0]) for size in sizes if size) / trail.events)
    add("verify, µs", 1e6 * trail.verify().cpu / trail.events)
    trail.clear()


def side_by_side(
    stack: Path, figures: Figures, profile: str, warm_up: int, measured: int, runs: int
) -> None:
    trail = Trail(stack, profile, warm_up + measured)
    for _ in range(runs):
        one_round(trail, figures, warm_up)
    trail.drop()


def growth(stack: Path, figures: Figures, events: int) -> None:
    """What an event costs when there are ten times as many."""
    for size, count in [("small", events), ("large", 10 * events)]:
        trail = Trail(stack, "bankid", count)
        steps = {"assembler": trail.assemble_all, "archiver": trail.archive_all}
        for name, step in (steps | {"verify": trail.verify}).items():
            process = step()
            figures.add(f"{size}: {name}, µs", 1e6 * process.cpu / count)
            figures.add(f"{size}: {name}, MiB", process.peak)
        trail.drop()


def extremes(stack: Path, figures: Figures, events: int) -> None:
    """Many partitions, and no load at all."""
    wide = Trail(stack, "bankid", events, partitions=256)
    figures.add("256 partitions: assembler, MiB", wide.assemble_all().peak)
    figures.add("256 partitions: archiver, MiB", wide.archive_all().peak)
    wide.drop()

    quiet = Trail(stack, "bankid", 100)
    with (
        running(quiet.folder, *quiet.ours("assemble")) as assembler,
        running(quiet.folder, *quiet.ours("archive")) as archiver,
    ):
        quiet.assemble(assembler)
        quiet.archive(archiver)
        services = {"assembler": assembler, "archiver": archiver}
        before = {name: service.sample() for name, service in services.items()}
        time.sleep(20)
        for name, service in services.items():
            figures.add(f"idle: {name}, % of a core", 100 * (service.sample() - before[name]) / 20)
