"""A trail on the broker, and Sealtrail's services on it."""

import json
import os
import time
from pathlib import Path

import confluent_kafka.admin
from meter import SEALTRAIL, TOOL, Process, run, running, unique
from sites import TOKEN

BROKERS = os.environ.get("TEST_KAFKA", "")
LATENCY_EVENTS = 100_000


class Trail:
    """A raw topic full of events. Each run reads all of it into fresh outputs."""

    def __init__(
        self,
        stack: Path,
        profile: str,
        events: int,
        partitions: int = 4,
        intake: str = "plain",
        window: int = 100_000,
    ) -> None:
        self.profile, self.partitions, self.name = profile, partitions, unique(profile)
        self.intake, self.window, self.more = intake, window, ""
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
            duplicate_window = {self.window}
            [[ingest.tokens]]
            name = "bench"
            secret = "{TOKEN}"
            write = ["{self.name}"]
            rate = 10_000_000
            {self.more}
        """)
        run(self.folder, *self.ours("init"))

    def clear(self) -> None:
        """Gives the next run an empty canonical topic, archive and group."""
        self.admin.delete_topics([self.canonical])[self.canonical].result()
        time.sleep(0.5)
        self.configure()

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
