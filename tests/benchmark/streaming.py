"""The services and their peers, in turns on one broker."""

import time
from pathlib import Path

from jvm import COMPRESSING, PARQUET, STREAMS, Peer, cost
from meter import TOOL, Figures, run, running
from trail import BROKERS, Trail

# Each peer's is found on the first trail that it meets.
heaps: dict[Peer, int] = {}


def one_round(trail: Trail, figures: Figures, warm_up: int) -> None:
    def add(name: str, value: float) -> None:
        figures.add(f"{trail.profile}: {name}", value)

    timed, folder = trail.profile == "bankid", trail.folder
    floor = run(folder, TOOL, "floor", BROKERS, trail.raw, trail.canonical, trail.events)
    add("floor, µs", 1e6 * floor.cpu / trail.events)

    for peer in [STREAMS] if timed else [STREAMS, COMPRESSING]:
        trail.clear()
        with running(
            folder, *peer.command(trail, heaps[STREAMS], warm_up, trail.events)
        ) as streams:
            streams.wait_until(streams.out.read_text)
            add(f"{peer.name}, µs", cost(streams))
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

    sink = run(folder, *PARQUET.command(trail, heaps[PARQUET], warm_up, trail.events))
    add("parquet-java, µs", cost(sink))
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
    for peer in [STREAMS, PARQUET]:
        if peer == PARQUET:
            trail.clear()
            trail.assemble_all()
        if peer not in heaps:
            heaps[peer] = peer.best_heap(trail, figures, warm_up)
        peer.least_memory(trail, figures, warm_up // 2)
    trail.clear()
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
