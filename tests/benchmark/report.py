"""Medians, spread, ratios and the chart."""

from pathlib import Path

from meter import Figures

RATIOS = [
    (f"{profile}: {ours}, {unit}", f"{profile}: {peer}, {unit}")
    for profile in ["bankid", "zgw"]
    for ours, peer, units in [
        ("assembler", "Kafka Streams", ["µs", "MiB", "p99 ms"]),
        ("assembler", "floor", ["µs"]),
        ("archiver", "parquet-java", ["µs", "MiB", "bytes"]),
        ("verify", "archiver", ["µs"]),
    ]
    for unit in units
] + [
    *((f"large: {name}, µs", f"small: {name}, µs") for name in ["assembler", "archiver", "verify"]),
    ("a record's own key, µs", "bankid: assembler, µs"),
    *((f"{name}, p99 µs", "bare send, p99 µs") for name in ["emit", "sealed emit"]),
    ("sealed: assembler, µs", "plain: assembler, µs"),
    ("a record's own key, µs", "plain: assembler, µs"),
    *((f"{it}: ingest, µs", f"{it}: assembler, µs") for it in ["plain", "sealed"]),
    ("zgw: assembler, µs", "zgw: Kafka Streams with zstd, µs"),
    *(
        (f"threads={it}: erasable events a second", f"threads={it}: plain events a second")
        for it in [1, 4]
    ),
    *(
        (f"{role}, two cores, events a second", f"{role}, one core, events a second")
        for role in ["assembler", "archiver"]
    ),
    ("import, one core, s", "import, two cores, s"),
    ("import, one core, s", "import, two side by side, s each"),
    ("import of ten times as many, s", "import, two cores, s"),
    ("search: warm, ms", "search: DuckDB warm, ms"),
]
BARS = ["Kafka Streams", "assembler", "floor", "parquet-java", "archiver", "verify"]


def show(figures: Figures) -> None:
    print("\n| figure | median | least | most |\n|---|---|---|---|")
    for name, runs in figures.runs.items():
        print(f"| {name} | {figures.median(name):.2f} | {min(runs):.2f} | {max(runs):.2f} |")
    print("\n| ratio | of the medians | of the least |\n|---|---|---|")
    for above, below in RATIOS:
        if above in figures.runs and below in figures.runs:
            middle = figures.median(above) / figures.median(below)
            least = min(figures.runs[above]) / min(figures.runs[below])
            print(f"| {above} ÷ {below} | {middle:.2f} | {least:.2f} |")


def chart(figures: Figures, file: Path) -> None:
    values = [figures.median(f"bankid: {name}, µs") for name in BARS]
    lines = [
        '<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 640 230" font-family="sans-serif">',
        "<title>CPU for one login event</title>",
        '<rect width="640" height="230" fill="#fff"/>',
        '<text x="10" y="22" font-weight="bold">CPU for one login event, in microseconds</text>',
    ]
    for row, (name, value) in enumerate(zip(BARS, values, strict=True)):
        top, width = 38 + 29 * row + 12 * (row // 3), round(440 * value / max(values))
        colour = "#1b6e5a" if name in ("assembler", "archiver", "verify") else "#9aa3ab"
        lines += [
            f'<text x="130" y="{top + 17}" text-anchor="end">{name}</text>',
            f'<rect x="140" y="{top}" width="{width}" height="23" fill="{colour}"/>',
            f'<text x="{146 + width}" y="{top + 17}">{value:.1f}</text>',
        ]
    file.write_text("\n".join([*lines, "</svg>\n"]))
