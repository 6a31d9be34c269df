"""Which signing keys are trusted, and the checkpoints that they sign: "Keys", "Revocations"."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from .encoding import from_base64, from_json, microseconds, sha256
from .rules import Broken, require

SIGNER, WITNESS = b"\1", b"\4"
VOUCHER = b"sealtrail signing key v1\n"
NOTE = re.compile(r"((\S+)\n(0|[1-9][0-9]*)\n(\S{44})\n)\n— sealtrail (\S+)\n")


@dataclass(frozen=True)
class Key:
    name: str
    id: bytes
    public: bytes

    @staticmethod
    def parse(text: str, kind: bytes = SIGNER) -> "Key":
        name, key_id, encoded = text.split("+", 2)
        typed = from_base64(encoded)
        require(len(typed) == 33 and typed[:1] == kind, "a verifier key is of the right kind")
        expected = sha256(name.encode(), b"\n", typed)[:4]
        require(key_id == expected.hex(), "a verifier key has its own id")
        return Key(name, expected, typed[1:])

    def signed(self, message: bytes, signature: bytes) -> bool:
        try:
            Ed25519PublicKey.from_public_bytes(self.public).verify(signature, message)
        except InvalidSignature:
            return False
        return True


@dataclass(frozen=True)
class Checkpoint:
    note: str
    text: str
    origin: str
    size: int
    root: bytes
    signer: Key


@dataclass(frozen=True)
class Revocation:
    keys: frozenset[Key]
    successor: Key
    at: int
    round: int
    heads: dict[str, dict[str, dict[str, str]]]

    @staticmethod
    def parse(text: bytes) -> "Revocation":
        stated = from_json(text)
        keys, successor = frozenset(map(Key.parse, stated["keys"])), Key.parse(stated["successor"])
        at = microseconds(stated["at"])
        return Revocation(keys, successor, at, stated["round"], stated["heads"])


@dataclass
class Trust:
    given: set[Key]
    revocations: list[Revocation] = field(default_factory=list)

    @staticmethod
    def read(path: Path) -> "Trust":
        """Reads one public key's file, or an auditor's folder."""
        files = sorted(path.glob("signing-*.pub")) if path.is_dir() else [path]
        require(files, "the folder has a public key")
        revocations = [Revocation.parse(f.read_bytes()) for f in path.glob("revocation-*.json")]
        return Trust({Key.parse(file.read_text().split()[0]) for file in files}, revocations)

    def revocation_of(self, key: Key) -> Revocation | None:
        revoking = [each for each in self.revocations if key in each.keys]
        return min(revoking, key=lambda each: each.at, default=None)

    def trusted(self, vouchers: list[Any]) -> set[Key]:
        """The keys that were given and those that these vouchers lead to, revoked or not."""
        leads = []
        for voucher in vouchers:
            by, key = Key.parse(voucher["by"]), Key.parse(voucher["key"])
            revocation = self.revocation_of(by)
            counts = not revocation or key in revocation.keys or key == revocation.successor
            if counts and by.signed(VOUCHER + key.public, from_base64(voucher["signature"])):
                leads.append((by, key))
        keys = set(self.given)
        while more := {key for by, key in leads if by in keys} - keys:
            keys |= more
        return keys

    def checkpoint(self, holder: dict[str, Any]) -> Checkpoint:
        """Opens the `checkpoint` of an object that also has `vouchers`."""
        note = NOTE.fullmatch(holder["checkpoint"])
        if not note:
            raise Broken("a checkpoint has three lines and a signature")
        text, origin, size, root, encoded = note.groups()
        signature = from_base64(encoded)
        for key in self.trusted(holder["vouchers"]):
            if key.id == signature[:4] and key.signed(text.encode(), signature[4:]):
                return Checkpoint(note[0], text, origin, int(size), from_base64(root), key)
        raise Broken("a trusted key signed the checkpoint")
