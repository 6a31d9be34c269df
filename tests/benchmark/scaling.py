"""What a second core gives a service, and what a backlog or takeover costs other partitions."""

import time
from pathlib import Path

from meter import TOOL, Figures, run, running, unique
from trail import BROKERS, Trail

# The latency tool sends 10,000 a second.
WATCHED_EVENTS = 50_000


def cores(stack: Path, figures: Figures, events: int, runs: int) -> None:
    trail = Trail(stack, "bankid", events)
    services = [("assembler", "assemble", trail.assemble), ("archiver", "archive", trail.archive)]
    for _ in range(runs):
        for threads, name, pinned in [(1, "one core", "0"), (2, "two cores", "0,1")]:
            words = ["env", f"SEALTRAIL_SERVICES_THREADS={threads}", "taskset", "-c", pinned]
            for role, command, finish in services:
                with running(trail.folder, *words, *trail.ours(command)) as service:
                    seconds = service.busy_seconds(finish)
                    figures.add(f"{role}, {name}, events a second", events / seconds)
                    figures.add(f"{role}, {name}, MiB", service.stop().peak)
            trail.verify()
            trail.clear()
    trail.drop()


def takeover(stack: Path, figures: Figures, ids: int) -> None:
    large, other = Trail(stack, "bankid", ids, partitions=1, window=ids), unique("other")
    large.more = f'[trails.{other}]\nprofile = "bankid"\nretention = "1d"\npartitions = 4'
    large.configure()

    def wait() -> float:
        words = ["latency", BROKERS, other, f"audit.canonical.{other}", WATCHED_EVENTS]
        return 1e3 * float(run(large.folder, TOOL, *words).out.read_text())

    with running(large.folder, *large.ours("assemble")) as assembler:
        assembler.wait_until(lambda: sum(assembler.metric("sealtrail_assembled_total")))
        figures.add("backlog: another trail's p99 meanwhile, ms", wait())
        large.events += WATCHED_EVENTS
        large.assemble(assembler)
        assembler.stop()
    one = run(large.folder, TOOL, "events", "bankid", 1).out
    run(large.folder, *large.ours("send", "--trail", large.name, one))

    with running(large.folder, *large.ours("assemble")) as assembler:

        def has_taken_over() -> bool:
            return (
                sum(
                    assembler.metric(
                        f'sealtrail_assembled_total{{fate="archived",trail="{large.name}"'
                    )
                )
                > 0
            )

        assembler.wait_until(lambda: assembler.err.read_text().count("assembling") >= 5)
        started = time.monotonic()
        during = wait()
        if has_taken_over():
            print("  the takeover ended before its wait was measured; use a larger --scale")
        else:
            figures.add("takeover: another trail's p99 meanwhile, ms", during)
        assembler.wait_until(has_taken_over)
        figures.add("takeover: s", time.monotonic() - started)
        figures.add("takeover: another trail's p99 afterwards, ms", wait())
        figures.add("takeover: MiB", assembler.stop().peak)
    large.drop()
