"""The JVM peers, and the heaps that suit them."""

import base64
import hmac
import os
import shutil
import time
import tomllib
from dataclasses import dataclass
from pathlib import Path

from meter import ROOT, Figures, Process, running, unique
from trail import BROKERS, Trail

# In MiB.
SMALL_HEAPS, ROOMY_HEAPS = [24, 32, 48, 64, 96, 128, 192, 256], [192, 512, 2048]
# A heap on which a run takes longer than this many times its usual time does not work.
MOST_SLOWDOWN = 2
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


@dataclass(frozen=True)
class Peer:
    name: str
    main: str
    compresses: bool = False

    def command(self, trail: Trail, heap: int, warm_up: int, total: int) -> list[object]:
        secret = base64.b64decode((trail.folder / "keys/mac-1.key").read_text())
        profile = tomllib.loads((ROOT / f"lib/profile/built-in/{trail.profile}.toml").read_text())
        shutil.rmtree(trail.folder / "peer", ignore_errors=True)
        (trail.folder / "peer").mkdir()
        job = {
            "brokers": BROKERS,
            "group": unique("peer"),
            "from": trail.canonical if self == PARQUET else trail.raw,
            "to": trail.canonical,
            "folder": trail.folder / "peer",
            "schemas": ROOT / "schemas/avro",
            "key": hmac.digest(secret, b"mac\0" + trail.name.encode(), "sha256").hex(),
            "warm-up": warm_up,
            "total": total,
            "compresses": self.compresses,
        }
        job |= {f"column.{column}": path for column, path in COLUMNS[trail.profile].items()}
        for path, rule in profile["fields"].items():
            job[f"field.{path}"] = rule.split()[0] if isinstance(rule, str) else rule["treat"]
        (trail.folder / "job").write_text("".join(f"{k}={v}\n" for k, v in job.items()))
        built = Path(os.environ["TEST_TOOLS"]) / "peers"
        java = Path(os.environ["JAVA_HOME"]) / "bin/java" if "JAVA_HOME" in os.environ else "java"
        memory = [f"-Xmx{heap}m", "-XX:+UseSerialGC", "-XX:+ExitOnOutOfMemoryError"]
        classes = f"{built}/classes:{built}/dependency/*"
        return [java, *memory, "-cp", classes, f"peers.{self.main}", "job"]

    def attempt(
        self, trail: Trail, heap: int, warm_up: int, total: int, patience: float = 3600
    ) -> Process | None:
        """One run, unless it fails or takes too long. A peer that writes gets an empty topic."""
        if self != PARQUET:
            trail.clear()
        with running(trail.folder, *self.command(trail, heap, warm_up, total)) as peer:
            while not (peer.has_ended() or peer.out.read_text()):
                if time.monotonic() > peer.started + patience:
                    return None
                time.sleep(0.2)
            peer.seconds = time.monotonic() - peer.started
            return peer if peer.out.read_text()[:1].isdigit() else None

    def best_heap(self, trail: Trail, figures: Figures, warm_up: int) -> int:
        """The heap on which it takes the least CPU."""
        costs = {}
        for heap in ROOMY_HEAPS:
            if peer := self.attempt(trail, heap, warm_up, trail.events):
                costs[heap] = cost(peer)
                figures.add(f"{self.name} on a heap of {heap} MiB, µs", costs[heap])
        return min(costs, key=lambda heap: costs[heap])

    def least_memory(self, trail: Trail, figures: Figures, events: int) -> None:
        """Notes its peak on the smallest heap that works."""
        smallest = roomy = self.attempt(trail, SMALL_HEAPS[-1], 1, events)
        if not (smallest and roomy):
            raise SystemExit(f"{self.name} does not work on {SMALL_HEAPS[-1]} MiB")
        heaps, least = SMALL_HEAPS[:-1], SMALL_HEAPS[-1]
        while heaps:
            heap = heaps[len(heaps) // 2]
            peer = self.attempt(trail, heap, 1, events, MOST_SLOWDOWN * roomy.seconds)
            if peer:
                smallest, least = peer, heap
            heaps = [it for it in heaps if (it < heap if peer else it > heap)]
        figures.add(f"{trail.profile}: {self.name}, smallest heap", least)
        figures.add(f"{trail.profile}: {self.name}, MiB", smallest.peak)


STREAMS = Peer("Kafka Streams", "StreamsAssembler")
COMPRESSING = Peer("Kafka Streams with zstd", "StreamsAssembler", compresses=True)
PARQUET = Peer("parquet-java", "ParquetArchiver")


def cost(peer: Process) -> float:
    """The µs of CPU for an event that a peer has reported."""
    return 1e6 * float(peer.out.read_text())
