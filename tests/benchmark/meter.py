"""Runs the contenders as processes, and keeps what they cost."""

import os
import signal
import statistics
import subprocess
import threading
import time
import urllib.request
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
RELEASE = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target")) / "release"
SEALTRAIL, TOOL = RELEASE / "sealtrail", RELEASE / "sealtrail-bench"
MIB = 1 << 20


def unique(prefix: str) -> str:
    return f"{prefix}-{uuid.uuid4().hex[:8]}"


class Figures:
    """Every run's value of every figure."""

    def __init__(self) -> None:
        self.runs: dict[str, list[float]] = defaultdict(list)

    def add(self, name: str, value: float) -> None:
        self.runs[name].append(value)
        print(f"  {name}: {value:.2f}", flush=True)

    def median(self, name: str) -> float:
        return statistics.median(self.runs[name])


class Process:
    """A child whose CPU time and peak memory are read from the kernel."""

    def __init__(self, folder: Path, *command: object) -> None:
        self.out, self.err = folder / unique("out"), folder / unique("err")
        self.started = time.monotonic()
        with self.out.open("w") as out, self.err.open("w") as err:
            words = [str(word) for word in command]
            self.child = subprocess.Popen(words, stdout=out, stderr=err, cwd=folder)
        self.cpu = self.seconds = self.peak = 0.0

    def sample(self) -> float:
        """Notes the peak memory so far, and gives the CPU seconds so far."""
        home = Path(f"/proc/{self.child.pid}")
        for line in (home / "status").read_text().splitlines():
            if line.startswith("VmHWM"):
                self.peak = int(line.split()[1]) / 1024
        ticks = (home / "stat").read_text().rsplit(")", 1)[1].split()[11:13]
        return sum(map(int, ticks)) / os.sysconf("SC_CLK_TCK")

    def has_ended(self) -> bool:
        self.sample()
        pid, status, usage = os.wait4(self.child.pid, os.WNOHANG)
        if pid:
            self.child.returncode = os.waitstatus_to_exitcode(status)
            self.cpu = usage.ru_utime + usage.ru_stime
            self.seconds = time.monotonic() - self.started
        return pid != 0

    def wait_until(self, holds: Callable[[], object]) -> None:
        while not holds():
            if self.has_ended():
                raise SystemExit(f"{self.child.args!r} ended:\n{self.err.read_text()[-3000:]}")
            time.sleep(0.2)

    def busy_seconds(self, work: Callable[["Process"], None]) -> float:
        """How long it takes over some work, by its pace between a tenth and nine tenths of that."""
        samples, done = [(time.monotonic(), self.sample())], threading.Event()

        def watch() -> None:
            while not done.wait(0.05):
                samples.append((time.monotonic(), self.sample()))

        with ThreadPoolExecutor(1) as pool:
            watching = pool.submit(watch)
            try:
                work(self)
            finally:
                done.set()
            watching.result()
        first, last = samples[0][1], samples[-1][1]
        start, end = (
            next(at for at, cpu in samples if cpu >= first + share * (last - first))
            for share in (0.1, 0.9)
        )
        return (end - start) / 0.8

    def wait(self) -> "Process":
        while not self.has_ended():
            time.sleep(0.01)
        if self.child.returncode:
            raise SystemExit(f"{self.child.args!r} failed:\n{self.err.read_text()[-3000:]}")
        return self

    def stop(self) -> "Process":
        os.kill(self.child.pid, signal.SIGTERM)
        return self.wait()

    def url_after(self, words: str) -> str:
        self.wait_until(lambda: words in self.err.read_text())
        return self.err.read_text().split(words)[1].split()[0]

    def metric(self, start: str) -> list[float]:
        """The values of a service's series that start so."""
        with urllib.request.urlopen(self.url_after("status routes at ") + "/metrics") as reply:
            lines = reply.read().decode().splitlines()
        return [float(line.split()[-1]) for line in lines if line.startswith(start)]


@contextmanager
def running(folder: Path, *command: object) -> Iterator[Process]:
    process = Process(folder, *command)
    try:
        yield process
    finally:
        process.child.kill()
        process.child.wait()


def run(folder: Path, *command: object) -> Process:
    with running(folder, *command) as process:
        return process.wait()
