"""The log of anchors, round by round: "Anchors", and rule 10 of "Verifying"."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .archive import Archive
from .encoding import from_json
from .keys import Checkpoint, Trust
from .leaves import ANCHORS_ORIGIN, Leaf
from .rules import BrokenRule, require, rule
from .tree import Tree

NAME = re.compile(r"([0-9]{7})/([0-9]{3})\.round")
PARTY = "[0-9a-f]" * 8


@dataclass(frozen=True)
class Round:
    number: int
    path: Path
    checkpoint: Checkpoint
    leaves: list[Leaf]
    statement: dict[str, Any]
    tree_before: dict[str, Any]
    tree: Tree

    def answers(self, ending: str) -> list[bytes]:
        files = self.path.parent.glob(f"{self.path.stem}.{PARTY}.{ending}")
        return [file.read_bytes() for file in sorted(files)]


def read_rounds(archive: Archive, trust: Trust) -> list[Round]:
    """What is no round is junk, which fails only in the place of the next round."""
    rounds: list[Round] = []
    junk = {}
    for path in sorted(archive.folder.glob("_anchors/*/*.round"), reverse=True):
        if name := NAME.fullmatch("/".join(path.parts[-2:])):
            number = 9_999_999_999 - int(name[1] + name[2])
            try:
                with rule("verifying rule 10", f"round {number}"):
                    rounds.append(read_round(path, number, trust))
            except BrokenRule as error:
                if not archive.is_known_junk(path):
                    junk[number] = error
    heads: dict[str, dict[str, dict[str, str]]] = {}
    for before, each in zip([None, *rounds], rounds, strict=False):
        with rule("verifying rule 10", f"round {each.number}"):
            previous, tree = (before.number, before.tree) if before else (None, Tree())
            require(each.statement["previous"] == previous, "previous is the round before")
            require(each.tree_before == tree.stated(), "treeBefore is what the round before leaves")
            for leaf in each.leaves:
                heads.setdefault(leaf.trail, {})[leaf.chain] = {"key": leaf.key, "hash": leaf.hash}
            require(each.statement["heads"] == heads, "heads follow the leaves")
    if in_the_way := junk.get(rounds[-1].number + 1 if rounds else 0):
        raise in_the_way
    return rounds


def read_round(path: Path, number: int, trust: Trust) -> Round:
    file = path.read_bytes()
    require(file.endswith(b"\n"), "each line ends in a line feed")
    first, *lines = file[:-1].split(b"\n")
    head = from_json(first)
    checkpoint = trust.checkpoint(head)
    require(ANCHORS_ORIGIN.fullmatch(checkpoint.origin), "the origin is that of the anchors")
    revocation = trust.revocation_of(checkpoint.signer)
    require(not revocation or number < revocation.round, "its signer was not revoked by then")
    require(lines and lines[-1].startswith(b"round "), "its last leaf is its own")
    statement = from_json(lines[-1].removeprefix(b"round "))
    require(statement["round"] == number, "it lies under its number")
    tree = Tree.parse(head["treeBefore"])
    for line in lines:
        tree.add(line)
    stated = (checkpoint.size, checkpoint.root)
    require(stated == (tree.size, tree.root()), "the checkpoint is that of its leaves")
    leaves = [Leaf.parse(line.decode()) for line in lines[:-1]]
    return Round(number, path, checkpoint, leaves, statement, head["treeBefore"], tree)
