"""A record's encoding and its sealed values: "The record", "Opening a sealed value"."""

import hmac
import io
import json
from pathlib import Path
from typing import Any

import fastavro
import zstandard
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from .rules import Broken, require

Record = dict[str, Any]

HEADER = bytes.fromhex("c301f021316f63e026f4")
SCHEMA_FILE = Path(__file__).resolve().parents[3] / "schemas" / "avro" / "record.avsc"
# Without its logical type, a time stays a number of microseconds.
SCHEMA = fastavro.parse_schema(
    json.loads(
        SCHEMA_FILE.read_text(), object_hook=lambda o: o["type"] if "logicalType" in o else o
    )
)
OWN_KEY, ERASABLE = 0x40, 0x80
LONGEST_TEXT = 16 << 20


def encode(record: Record) -> bytes:
    body = io.BytesIO()
    fastavro.schemaless_writer(body, SCHEMA, record)
    return HEADER + body.getvalue()


def decode(entry: bytes) -> Record:
    record: Any = fastavro.schemaless_reader(io.BytesIO(entry[len(HEADER) :]), SCHEMA, None)
    require(encode(record) == entry, "an entry is the single-object encoding of a record")
    return dict(record)


def has_flag(record: Record, flag: int) -> bool:
    return bool(record["keyRef"] and record["keyRef"][0] & flag)


def split(sealed: bytes) -> tuple[int, bytes]:
    """A sealed value's `n`, and the rest of it."""
    digits = next(index for index, byte in enumerate(sealed) if byte < 128) + 1
    number = sum((byte & 127) << 7 * index for index, byte in enumerate(sealed[:digits]))
    return number, sealed[digits:]


def is_packed(sealed: bytes) -> bool:
    return split(sealed)[0] % 2 == 1


def sealing_key(trail: str, record: Record, master: bytes) -> bytes:
    """The key of a record that is not erasable: its own, or in format 1 the data key."""
    data_key = decrypt(master, record["keyRef"][3:15], record["keyRef"][15:], trail.encode())
    if not has_flag(record, OWN_KEY):
        return data_key
    first, _ = split(next(iter(record["secure"].values())))
    return hmac.digest(data_key, b"record\0" + (first // 2).to_bytes(8), "sha256")


def associated_data(trail: str, record: Record, path: str) -> bytes:
    parts = (trail.encode(), record["id"].encode())
    return b"".join(len(part).to_bytes(4) + part for part in parts) + path.encode()


def open_values(trail: str, record: Record, key: bytes) -> dict[str, bytes]:
    opened, unpacker = {}, Unpacker()
    for path, sealed in record["secure"].items():
        number, rest = split(sealed)
        text = decrypt(key, number.to_bytes(12), rest, associated_data(trail, record, path))
        opened[path] = unpacker.unpack(text) if is_packed(sealed) else text
    return opened


def decrypt(key: bytes, nonce: bytes, sealed: bytes, associated: bytes) -> bytes:
    require(len(key) == 32, "a key has 32 bytes")
    try:
        return AESGCM(key).decrypt(nonce, sealed, associated)
    except InvalidTag:
        raise Broken("the key opens every sealed value") from None


class Unpacker:
    """Takes one record's packed values in order."""

    def __init__(self) -> None:
        self.decoder = zstandard.ZstdDecompressor().decompressobj(read_across_frames=True)

    def unpack(self, packed: bytes) -> bytes:
        # The decoder has no limit of its own, and a piece this short unpacks to at most 8 MiB.
        text, piece = bytearray(), 256
        for start in range(0, len(packed), piece):
            text += self.decoder.decompress(packed[start : start + piece])
            require(len(text) <= LONGEST_TEXT, "a value unpacks to at most 16 MiB")
        return bytes(text)


def line(record: Record, opened: dict[str, bytes]) -> str:
    """What is printed for a record. A rejected message need not be UTF-8."""
    texts = {path: text.decode(errors="backslashreplace") for path, text in opened.items()}
    return json.dumps([record["id"], texts])
