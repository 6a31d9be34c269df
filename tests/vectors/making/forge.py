"""Signs whatever it is told to, and alters rounds and packages."""

import copy
import io
import json
import os
import warnings
import zipfile
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from verifying.encoding import SECOND, from_base64, microseconds, sha256, to_base64
from verifying.leaves import Leaf
from verifying.tree import Tree

from .index import DATA, Subject, at, write
from .site import Site

OTHER_HASH = to_base64(sha256(b"something else"))


@dataclass
class Signer:
    """A signing key, or with a name and kind of its own a witness."""

    seed: bytes = field(default_factory=lambda: os.urandom(32))
    name: str = "sealtrail"
    kind: bytes = b"\1"

    @staticmethod
    def of(site: Site, number: int = 1) -> "Signer":
        file = site.folder / "keys" / f"signing-{number}.key"
        return Signer(from_base64(file.read_text().strip()))

    @property
    def public(self) -> bytes:
        return Ed25519PrivateKey.from_private_bytes(self.seed).public_key().public_bytes_raw()

    @property
    def id(self) -> bytes:
        return sha256(self.name.encode(), b"\n", self.kind, self.public)[:4]

    @property
    def key(self) -> str:
        return f"{self.name}+{self.id.hex()}+{to_base64(self.kind + self.public)}"

    def sign(self, message: bytes) -> bytes:
        return Ed25519PrivateKey.from_private_bytes(self.seed).sign(message)

    def note(self, text: str) -> str:
        return f"{text}\n— {self.name} {to_base64(self.id + self.sign(text.encode()))}\n"

    def resign(self, checkpoint: str, origin: str | None = None, extension: str = "") -> str:
        own, size, root = checkpoint.split("\n")[:3]
        return self.note(f"{origin or own}\n{size}\n{root}\n{extension}")

    def voucher(self, other: "Signer") -> dict[str, str]:
        signature = self.sign(b"sealtrail signing key v1\n" + other.public)
        return {"by": self.key, "key": other.key, "signature": to_base64(signature)}

    def cosignature(self, checkpoint: str, time: str, stated: str | None = None) -> bytes:
        signed, shown = (microseconds(at(each)) // SECOND for each in (time, stated or time))
        text = checkpoint.split("\n\n")[0]
        signature = self.sign(f"cosignature/v1\ntime {signed}\n{text}\n".encode())
        return f"— {self.name} {to_base64(self.id + shown.to_bytes(8) + signature)}\n".encode()

    def cosign(self, site: Site, number: int, time: str) -> None:
        line = self.cosignature(site.checkpoint(number), time)
        site.round(number, f"{self.id.hex()}.cosig").write_bytes(line)


class Round:
    """A round, taken apart."""

    def __init__(self, site: Site, number: int) -> None:
        head, *self.leaves, own = site.round(number).read_text().splitlines()
        self.head, self.statement = json.loads(head), json.loads(own.removeprefix("round "))
        self.origin = self.head["checkpoint"].split("\n")[0]

    def lines(self) -> list[str]:
        return [*self.leaves, f"round {compact(self.statement)}"]

    def tree(self) -> Tree:
        tree = Tree.parse(self.head["treeBefore"])
        for line in self.lines():
            tree.add(line.encode())
        return tree

    def lay_over(self, before: "Round") -> None:
        """Makes its heads follow from its leaves again."""
        heads = self.statement["heads"] = copy.deepcopy(before.statement["heads"])
        for leaf in map(Leaf.parse, self.leaves):
            heads.setdefault(leaf.trail, {})[leaf.chain] = {"key": leaf.key, "hash": leaf.hash}

    def store(self, site: Site, number: int, signer: Signer) -> None:
        tree = self.tree()
        note = signer.note(f"{self.origin}\n{tree.size}\n{to_base64(tree.root())}\n")
        lines = [compact(self.head | {"checkpoint": note}), *self.lines()]
        site.round(number).write_text("".join(f"{line}\n" for line in lines))

    def following(self, time: str) -> "Round":
        """The next round, with no new segments."""
        after, number = copy.deepcopy(self), self.statement["round"]
        after.head["treeBefore"], after.leaves = self.tree().stated(), []
        after.statement |= {"round": number + 1, "previous": number, "at": at(time)}
        return after


class Package:
    """A package, taken apart. Its two derived entries stay as they were."""

    def __init__(self, subject: Subject) -> None:
        with zipfile.ZipFile(DATA / "packages" / subject["package"]) as file:
            self.entries = {name: file.read(name) for name in file.namelist()}
        self.manifest = json.loads(self.entries["manifest.json"])
        self.lines = [json.loads(line) for line in self.entries["proofs.jsonl"].splitlines()]
        self.segments = [line["segment"] for line in self.lines if "segment" in line]
        self.records = [line["record"] for line in self.lines if "record" in line]
        self.segment, self.record = self.segments[0], self.records[0]

    @property
    def anchor(self) -> Any:
        return self.segment["anchors"][0]

    def save(self, name: str, then: Callable[[list[tuple[str, bytes]]], object] = len) -> Subject:
        """`then` may still alter the list of entries."""
        self.entries["proofs.jsonl"] = "".join(f"{compact(line)}\n" for line in self.lines).encode()
        manifest = json.dumps(self.manifest, indent=2, sort_keys=True)
        self.entries["manifest.json"] = f"{manifest}\n".encode()
        entries, file = list(self.entries.items()), io.BytesIO()
        then(entries)
        with zipfile.ZipFile(file, "w") as package, warnings.catch_warnings(action="ignore"):
            for entry, content in entries:
                package.writestr(zipfile.ZipInfo(entry), content, zipfile.ZIP_DEFLATED, 9)
        write(f"packages/{name}.zip", file.getvalue())
        return {"package": f"{name}.zip"}


def compact(value: object) -> str:
    return json.dumps(value, separators=(",", ":"), ensure_ascii=False)


def with_word(leaf: str, place: int, word: str) -> str:
    words = leaf.split(" ")
    words[place] = word
    return " ".join(words)
