"""Fails if a crate uses what the map in docs/architecture.md says that it must not,
or has no licence to be packaged with."""

import json
import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
LIBRARIES = [f"lib/{path.name}" for path in sorted((ROOT / "lib").iterdir())]
STAGES = {"sealtrail-producer", "sealtrail-assembler", "sealtrail-archiver"}
ABOVE = STAGES | {
    f"sealtrail-{name}" for name in ["reader", "server", "import", "ingest", "custody"]
}
KAFKA = {"rdkafka", "rdkafka-sys"}
HTTP = {"http", "hyper", "reqwest", "axum"}
IO = KAFKA | HTTP | {"tokio", "object_store", "openssl-sys", "tempfile"}

# Directly or through another crate. Besides, nothing in lib/ may use what is ABOVE.
CRATES = {
    "schemas": IO | ABOVE | {f"sealtrail-{Path(folder).name}" for folder in LIBRARIES},
    "producer": STAGES,
    "assembler": STAGES,
    "archiver": STAGES,
    "reader": STAGES | KAFKA | {"axum"},
    "server": {"sealtrail-assembler", "sealtrail-archiver"},
    "ingest": {"sealtrail-archiver", "sealtrail-reader"},
    "lib/profile": IO,
    "lib/evidence": IO,
    "lib/iceberg": IO,
    "lib/storage": KAFKA,
    "lib/index": KAFKA,
    "lib/anchor": KAFKA,
    "lib/intake": IO,
    "lib/registry": KAFKA,
    "lib/door": KAFKA,
    "lib/kafka": HTTP | {"sealtrail-aws", "object_store"},
}

# What no list of dependencies shows.
STD_IO = r"\bstd::\{?(fs|io|process|env)\b|TcpStream|UdpSocket"
CLOCK = r"::now\(\)|\.elapsed\(\)|Now::read"
SOURCES = {
    "schemas/src": f"{STD_IO}|{CLOCK}",
    "lib/profile/src": STD_IO,
    "lib/evidence/src": f"{STD_IO}|{CLOCK}",
    "lib/iceberg/src": f"{STD_IO}|{CLOCK}",
    "assembler/src/service/machine": f"{STD_IO}|{CLOCK}|Broker",
    "archiver/src/service/machine": f"{STD_IO}|{CLOCK}|Broker|store::",
}


def used_by(folder: str) -> set[str]:
    package = f"sealtrail-{Path(folder).name}"
    options = ["--locked", "--all-features", "--edges=normal", "--prefix=none", "--package"]
    tree = subprocess.check_output(["cargo", "tree", *options, package], cwd=ROOT, text=True)
    return {line.split()[0] for line in tree.splitlines()} - {package}


def unlicensed() -> list[Path]:
    """The crates that would be published without a licence."""
    command = ["cargo", "metadata", "--locked", "--no-deps", "--format-version=1"]
    crates = json.loads(subprocess.check_output(command, cwd=ROOT))["packages"]
    folders = [Path(it["manifest_path"]).parent for it in crates if it["publish"] != []]
    return [it.relative_to(ROOT) for it in folders if not (it / "LICENSE").exists()]


def main() -> None:
    problems = []
    for folder in sorted({*CRATES, *LIBRARIES}):
        forbidden = CRATES.get(folder, set()) | (ABOVE if folder in LIBRARIES else set())
        problems += [f"{folder} uses {name}" for name in sorted(used_by(folder) & forbidden)]
    problems += [f"{folder} has no LICENSE: link to the root's" for folder in unlicensed()]
    for folder, pattern in SOURCES.items():
        files = sorted((ROOT / folder).rglob("*.rs"))
        problems += [] if files else [f"{folder} is not there"]
        for path in files:
            if found := re.search(pattern, path.read_text().partition("#[cfg(test)]")[0]):
                problems.append(f"{path.relative_to(ROOT)} uses {found[0]}")
    if problems:
        sys.exit("\n".join(problems))
    print("each crate keeps to its place")


if __name__ == "__main__":
    main()
