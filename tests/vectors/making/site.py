"""An archive with its keys, on which the binary runs at a chosen time."""

import json
import os
import shutil
import subprocess
import tempfile
from dataclasses import dataclass, field
from pathlib import Path

from .index import Subject, at, write


@dataclass
class Site:
    binary: Path
    folder: Path
    layers: list[str] = field(default_factory=list)
    saved: dict[str, bytes] = field(default_factory=dict)

    @property
    def archive(self) -> Path:
        return self.folder / "archive"

    def copy(self) -> "Site":
        folder = Path(tempfile.mkdtemp(dir=self.folder.parent))
        shutil.copytree(self.folder, folder, dirs_exist_ok=True)
        return Site(self.binary, folder, list(self.layers), dict(self.saved))

    def run(self, time: str, *words: str, given: str = "") -> None:
        """The clock stands still, so that a case can lie exactly on a limit."""
        clock = ["faketime", "-f", at(time).replace("T", " ").removesuffix("Z")]
        variables = os.environ | {"TZ": "UTC", "FAKETIME_DONT_FAKE_MONOTONIC": "1"}
        variables |= {"USER": "operator", "HOSTNAME": "example"}
        call = [*clock, str(self.binary), "--config", "sealtrail.toml", *words]
        done = subprocess.run(
            call, input=given, cwd=self.folder, env=variables, capture_output=True, text=True
        )
        assert done.returncode == 0 or "+ 1 rejected" in done.stdout, (
            words,
            done.stdout,
            done.stderr,
        )

    def add(self, time: str, *names: str, trail: str = "visits", note: str = "made up") -> None:
        """Imports an event for each of these ids."""
        events = (
            {"id": name, "at": at(time), "kind": "visit", "patient": f"p-{name}", "note": note}
            for name in names
        )
        self.run(time, "import", "--trail", trail, given="\n".join(map(json.dumps, events)))

    def round(self, number: int, ending: str = "round") -> Path:
        digits = f"{9_999_999_999 - number:010}"
        return self.archive / "_anchors" / digits[:7] / f"{digits[7:]}.{ending}"

    def checkpoint(self, number: int) -> str:
        return str(json.loads(self.round(number).read_text().split("\n")[0])["checkpoint"])

    def files(self) -> dict[str, bytes]:
        paths = (path for path in sorted(self.archive.rglob("*")) if path.is_file())
        return {path.relative_to(self.archive).as_posix(): path.read_bytes() for path in paths}

    def save(self, layer: str) -> Subject:
        """Writes what has changed since the last layer as a new one."""
        files = self.files()
        changed = {name: data for name, data in files.items() if self.saved.get(name) != data}
        for name, data in changed.items():
            write(f"layers/{layer}/{name}", data)
        self.layers += [layer] if changed else []
        self.saved |= changed
        return {"archive": list(self.layers), "without": sorted(self.saved.keys() - files.keys())}

    def package(self, name: str, *search: str, time: str = "18:00") -> Subject:
        """Has the binary make a package, in a copy, as that is put on record."""
        copy = self.copy()
        copy.run(time, "evidence", *search, "--reason", "a vector", "--out", "package.zip")
        write(f"packages/{name}.zip", (copy.folder / "package.zip").read_bytes())
        return {"package": f"{name}.zip"}

    def publish(self, name: str, folder: str = "") -> None:
        """Hands the auditor one file of the keyring."""
        write(f"keys/{folder}{name}", (self.folder / "keys" / name).read_bytes())
