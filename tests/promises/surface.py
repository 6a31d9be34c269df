"""Holds what programs can depend on against what was released: commands, flags, settings,
profiles, routes, metrics and chart values.

    surface.py check BINARY    fails if a line of a released-*.txt is no longer true
    surface.py list BINARY     prints today's lines, to be saved at a release
"""

import json
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
SECTIONS = [
    "[alarms]",
    "[anchor]",
    "[archive]",
    "[index]",
    "[ingest]",
    "[[ingest.tokens]]",
    "[keys]",
    "[reveal]",
    "[serve]",
    "[[serve.tokens]]",
    "[[serve.clients]]",
    "[serve.oidc]",
    "[[serve.oidc.grants]]",
    "[services]",
    "[trails.name]",
    "[[trails.name.alarms]]",
]


def says(*command: str) -> str:
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    return done.stdout + done.stderr


def commands(binary: str, *words: str) -> Iterator[str]:
    text, name = says(binary, *words, "--help"), " ".join(["command", *words])
    yield name
    for entry in re.split(r"\n(?=  -\w, --|      --\w)", text)[1:]:
        head = re.match(r" +(-\w)?(?:, )?(--[\w-]+)( <)?", entry)
        assert head, entry
        short, flag, takes_value = head.groups()
        yield f"{name} {flag}{' VALUE' if takes_value else ''}"
        yield from [f"{name} {short}"] if short else []
        for inline in re.findall(r"\[possible values: (.*?)\]", entry):
            yield from (f"{name} {flag} {value}" for value in inline.split(", "))
        yield from (f"{name} {flag} {it}" for it in re.findall(r"^ +- ([\w-]+)", entry, re.M))
        yield from (f"variable {it}" for it in re.findall(r"\[env: (\w+)", entry))
    for listed in re.findall(r"^Commands:\n((?:.+\n)+)", text, re.M):
        for word in set(re.findall(r"^  (\w+)", listed, re.M)) - {"help"}:
            yield from commands(binary, *words, word)


def settings(binary: str) -> Iterator[str]:
    """The error for a key that is not known lists those that are."""
    for section in SECTIONS:
        with tempfile.NamedTemporaryFile("w", suffix=".toml") as file:
            print(f"{section}\nunheard_of = 1", file=file, flush=True)
            error = says(binary, "--config", file.name, "profile", "list")
        known = re.findall(r"`([\w-]+)`", error.partition("`unheard_of`")[2])
        yield from (f"setting {section} {key}" for key in known)


def members(schema: dict[str, Any], root: dict[str, Any], path: str) -> Iterator[str]:
    """The path of each member that a JSON schema allows, and each value that it lists."""
    if "$ref" in schema:
        target = root
        for step in schema["$ref"].split("/")[1:]:
            target = target[step]
        yield from members(target, root, path)
    yield from (f"{path} = {value}" for value in schema.get("enum", []))
    for name, inner in schema.get("properties", {}).items():
        yield f"{path}.{name}"
        yield from members(inner, root, f"{path}.{name}")
    for key in ["items", "additionalProperties"]:
        if isinstance(schema.get(key), dict):
            yield from members(schema[key], root, f"{path}.*")
    for inner in [it for key in ["allOf", "anyOf", "oneOf"] for it in schema.get(key, [])]:
        yield from members(inner, root, path)


def routes(api: dict[str, Any]) -> Iterator[str]:
    for path, item in api["paths"].items():
        for method in set(item) & {"get", "post", "put", "delete"}:
            yield f"route {method} {path}"
            for given in item[method].get("parameters", []):
                shared = api["components"].get("parameters", {})
                name = shared.get(given.get("$ref", "").split("/")[-1], given)["name"]
                yield f"route {method} {path} {name}"
    for name, schema in api["components"]["schemas"].items():
        yield from (f"answer {name}.{member}" for member in schema.get("properties", {}))


def metrics(source: str) -> Iterator[str]:
    for name, labels in re.findall(r'"(sealtrail_\w+)".*?\[(.*?)\]', source, re.S):
        yield f"metric {name} " + ",".join(re.findall(r"\w+", labels))


def surface(binary: str) -> set[str]:
    chart = json.loads((ROOT / "helm/values.schema.json").read_text())
    profiles = re.findall(r"^([a-z]\w+) ", says(binary, "profile", "list"), re.M)
    return {
        *commands(binary),
        *settings(binary),
        *(f"profile {name}" for name in profiles),
        *routes(json.loads((ROOT / "server/openapi.json").read_text())),
        *metrics((ROOT / "lib/service/src/metrics.rs").read_text()),
        *members(chart, chart, "chart "),
    }


def main() -> None:
    match sys.argv[1:]:
        case ["list", binary]:
            print(*sorted(surface(binary)), sep="\n")
        case ["check", binary]:
            lists = [path.read_text().splitlines() for path in HERE.glob("released-*.txt")]
            released = {line for lines in lists for line in lines}
            if not released:
                sys.exit("there is no released-*.txt to check against")
            if gone := sorted(released - surface(binary)):
                sys.exit("These were released, and must stay:\n" + "\n".join(gone))
            print(f"all {len(released)} released names are there")
        case _:
            sys.exit(__doc__)


if __name__ == "__main__":
    main()
