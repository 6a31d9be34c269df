"""RFC 6962 trees: "The tree"."""

from dataclasses import dataclass, field
from typing import Any

from .encoding import from_base64, sha256, to_base64


def leaf_hash(leaf: bytes) -> bytes:
    return sha256(b"\0", leaf)


def node_hash(left: bytes, right: bytes) -> bytes:
    return sha256(b"\1", left, right)


@dataclass
class Tree:
    """A growing tree, kept as the roots of its complete subtrees, largest first."""

    size: int = 0
    hashes: list[bytes] = field(default_factory=list)

    @staticmethod
    def parse(stated: dict[str, Any]) -> "Tree":
        return Tree(stated["size"], [from_base64(each) for each in stated["hashes"]])

    def add(self, leaf: bytes) -> None:
        self.hashes.append(leaf_hash(leaf))
        self.size += 1
        pairs = self.size
        while pairs % 2 == 0:
            self.hashes[-2:] = [node_hash(*self.hashes[-2:])]
            pairs //= 2

    def root(self) -> bytes:
        root = self.hashes[-1] if self.hashes else sha256()
        for left in reversed(self.hashes[:-1]):
            root = node_hash(left, root)
        return root

    def stated(self) -> dict[str, object]:
        """The tree as a summary or a round gives it."""
        return {"size": self.size, "hashes": [to_base64(each) for each in self.hashes]}


def includes(root: bytes, size: int, index: int, leaf: bytes, path: list[bytes]) -> bool:
    """Whether the path, lowest hash first, leads from the leaf at this index to the root."""
    if type(index) is not int or not 0 <= index < size:
        return False
    node, last, rest = leaf_hash(leaf), size - 1, list(path)
    while last > 0:
        # The last node of a level has no sibling if its index is even, and moves up as it is.
        if index % 2 == 1 or index < last:
            if not rest or len(rest[0]) != 32:
                return False
            sibling = rest.pop(0)
            node = node_hash(sibling, node) if index % 2 else node_hash(node, sibling)
        index, last = index // 2, last // 2
    return not rest and node == root
