"""The origins of checkpoints, and a segment's leaf in the anchors: "The tree", "Anchors"."""

import re
from dataclasses import dataclass

from .encoding import SECOND, from_base64
from .rules import Broken

TRAIL, CHAIN = r"([a-z0-9][a-z0-9-]{0,63})", r"(p[0-9]+|import|system)"
CHAIN_ORIGIN = re.compile(f"sealtrail/{TRAIL}/{CHAIN}")
ANCHORS_ORIGIN = re.compile("sealtrail-anchors/[0-9a-f]{32}")
KEY = re.compile(rf"date=[0-9]{{4}}-[0-9]{{2}}-[0-9]{{2}}/{CHAIN}-([0-9]{{10,}})\.parquet")
LEAF = re.compile(rf"segment {TRAIL}/({KEY.pattern}) (\S{{44}}) ([0-9]+) (\S{{44}}) ([0-9]+)")


@dataclass(frozen=True)
class Leaf:
    text: str
    trail: str
    key: str
    chain: str
    sequence: int
    hash: str
    size: int
    root: bytes
    retain_until: int

    @staticmethod
    def parse(text: str) -> "Leaf":
        parts = LEAF.fullmatch(text)
        if not parts:
            raise Broken("a leaf has the form of a segment's")
        trail, key, chain, sequence, file_hash, size, root, until = parts.groups()
        tree = int(size), from_base64(root)
        return Leaf(text, trail, key, chain, int(sequence), file_hash, *tree, int(until) * SECOND)
