"""Plays a plan: a batch of events and one fault in each step, and then a wait for the archive."""

import time
from collections import Counter
from collections.abc import Callable
from datetime import UTC, datetime

import ledger
from cluster import NODES
from deployment import PARTITIONS, RAW_TOPIC, Deployment
from fleet import Fleet
from load import Load
from plan import SERVICES, Fault
from s3_proxy import Proxy

STEP_SECONDS = 2.5
STALL_SECONDS = 150


class Stall(Exception):
    pass


def note(text: str) -> None:
    """Uses the clock of the services' logs."""
    print(f"{datetime.now(UTC).time().isoformat('milliseconds')} {text}", flush=True)


class Conductor:
    def __init__(self, deployment: Deployment, proxy: Proxy, load: Load) -> None:
        self.deployment, self.proxy, self.load = deployment, proxy, load
        self.cluster = deployment.cluster
        self.fleets = {service: Fleet(service, deployment, proxy.url) for service in SERVICES}
        self.struck: list[Fault] = []
        # When each broker that is down will start.
        self.broker_starts: dict[int, float] = {}

    def tend(self) -> None:
        for fleet in self.fleets.values():
            fleet.tend()
        for node, start in list(self.broker_starts.items()):
            if start <= time.monotonic():
                del self.broker_starts[node]
                self.cluster.start_broker(node)

    def rest(self, seconds: float) -> None:
        end = time.monotonic() + seconds
        while time.monotonic() < end:
            self.tend()
            time.sleep(0.02)

    def until(self, what: str, holds: Callable[[], object]) -> None:
        deadline = time.monotonic() + STALL_SECONDS
        while not holds():
            if time.monotonic() > deadline:
                raise Stall(f"waited {STALL_SECONDS} s in vain until {what}")
            self.rest(0.25)

    def await_brokers(self) -> None:
        self.until(
            "all brokers are in sync", lambda: not self.broker_starts and self.cluster.in_sync()
        )

    def strike(self, fault: Fault) -> str:
        if fault.target == "s3":
            self.proxy.arm(fault)
            return "armed"
        if fault.target == "broker":
            self.await_brokers()
            node = fault.pick % NODES
            self.cluster.kill_broker(node)
            self.broker_starts[node] = time.monotonic() + fault.seconds
            victim = f"kafka-{node}"
        else:
            fleet = self.fleets[fault.target]
            self.until(f"an {fault.target} runs", fleet.active)
            victim = fleet.strike(fault)
        self.struck.append(fault)
        return victim

    def play(self, faults: list[Fault]) -> None:
        self.until("the first segments are there", lambda: ledger.versions(self.deployment))
        for number, fault in enumerate(faults, 1):
            self.until("Kafka acknowledges a batch", self.load.has_room)
            self.load.begin_batch(STEP_SECONDS)
            self.rest(STEP_SECONDS * fault.moment)
            lasting = f" for {fault.seconds:.1f} s" if fault.seconds else ""
            note(f"{number}/{len(faults)} {fault.kind}{lasting}: {self.strike(fault)}")
            self.rest(STEP_SECONDS * (1 - fault.moment))
        self.until("Kafka acknowledges every batch", lambda: self.load.acknowledged(len(faults)))
        self.await_brokers()

    def raw_messages(self) -> int:
        return self.cluster.messages(RAW_TOPIC, PARTITIONS)

    def drain(self) -> None:
        """The replicas that lived through the faults must finish the work, without a restart."""
        wanted, reached, moved = self.raw_messages(), 0, time.monotonic()
        while (now := ledger.accounted(self.deployment)) < wanted:
            note(f"the archive accounts for {now} of {wanted} messages")
            if now > reached:
                reached, moved = now, time.monotonic()
            elif time.monotonic() - moved > STALL_SECONDS:
                raise Stall(f"the archive stayed at {now} of {wanted} for {STALL_SECONDS} s")
            self.rest(3)
        # A replica that is still stopped gets its chance to do harm.
        fleets = self.fleets.values()
        self.until(
            "all replicas wake", lambda: not any(r.wakes_at for f in fleets for r in f.replicas)
        )
        self.rest(STEP_SECONDS)
        for fleet in fleets:
            fleet.dismiss_all()
        self.until("the services stop", lambda: not any(fleet.replicas for fleet in fleets))

    def kinds(self) -> Counter[str]:
        """Counts a fault of the proxy only if it met a request."""
        return Counter(fault.kind for fault in [*self.struck, *self.proxy.struck])

    def stop(self) -> None:
        for fleet in self.fleets.values():
            fleet.kill_all()
        self.load.stop()
