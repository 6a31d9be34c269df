"""A second verifier, written from docs/format.md with other libraries than Sealtrail's.

Usage: verifier.py TRAIL_FOLDER PUBLIC_KEY_FILE MASTER_KEY_FILE
It checks every chain in the folder, and prints each record's id and opened values.
"""

import base64
import hashlib
import io
import json
import sys
from pathlib import Path
from typing import Any

import duckdb
import fastavro
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

MARKER = b"sealtrail segment v1\n"
RECORD_HEADER = bytes.fromhex("c301f021316f63e026f4")
SCHEMA = Path(__file__).resolve().parents[2] / "schemas" / "avro" / "record.avsc"


def require(holds: bool, what: str) -> None:
    if not holds:
        sys.exit(f"does not hold: {what}")


def sha256(*parts: bytes) -> bytes:
    return hashlib.sha256(b"".join(parts)).digest()


def root(leaves: list[bytes]) -> bytes:
    if len(leaves) < 2:
        return leaves[0] if leaves else sha256()
    middle = 1 << (len(leaves) - 1).bit_length() - 1
    return sha256(b"\1", root(leaves[:middle]), root(leaves[middle:]))


def read_seal(file: bytes, key: Ed25519PublicKey) -> tuple[Any, str]:
    start = file.rindex(MARKER) + len(MARKER)
    end = file.index(b"\n", start)
    seal = base64.b64decode(file[end + 1 : end + 129], validate=True)
    require(seal[:32] == sha256(file[: end + 1], file[end + 129 :]), "the file's hash")
    key.verify(seal[32:], MARKER + seal[:32] + sha256(file[start:end]))
    return json.loads(file[start:end]), base64.b64encode(seal[:32]).decode()


def read_rows(path: Path) -> list[dict[str, Any]]:
    times = "epoch_us(timeStamp) AS timeStamp, epoch_us(recordedAt) AS recordedAt"
    query = f"SELECT * REPLACE ({times}) FROM read_parquet(?, hive_partitioning = false)"
    result = duckdb.execute(query, [str(path)])
    names = [column[0] for column in result.description]
    return [dict(zip(names, row, strict=True)) for row in result.fetchall()]


def open_values(trail: str, row: dict[str, Any], master: AESGCM) -> dict[str, str]:
    opened = {}
    for path, sealed in row["secure"].items():
        data_key = master.decrypt(row["keyRef"][3:15], row["keyRef"][15:], trail.encode())
        digits = next(index for index, byte in enumerate(sealed) if byte < 128) + 1
        number = sum((byte & 127) << 7 * index for index, byte in enumerate(sealed[:digits]))
        parts = (len(part).to_bytes(4) + part for part in (trail.encode(), row["id"].encode()))
        associated = b"".join(parts) + path.encode()
        text = AESGCM(data_key).decrypt(number.to_bytes(12), sealed[digits:], associated)
        opened[path] = "(compressed)" if number & 1 else text.decode()
    return opened


def main() -> None:
    folder, public_file, master_file = map(Path, sys.argv[1:])
    encoded = public_file.read_text().split()[0].split("+", 2)[2]
    key = Ed25519PublicKey.from_public_bytes(base64.b64decode(encoded)[1:])
    master = AESGCM(base64.b64decode(master_file.read_text()))
    schema = fastavro.parse_schema(json.loads(SCHEMA.read_text()))
    for path in sorted(folder.glob("date=1970-01-01/*.parquet")):
        leaves, previous = [], None
        while path.exists():
            summary, file_hash = read_seal(path.read_bytes(), key)
            require(folder / summary["key"] == path, "its own key")
            require(summary["previous"] == previous, "the link to the segment before")
            for row in read_rows(path):
                body = io.BytesIO()
                fastavro.schemaless_writer(body, schema, row)
                leaves.append(sha256(b"\0", RECORD_HEADER, body.getvalue()))
                print(json.dumps([row["id"], open_values(folder.name, row, master)]))
            text, signature = summary["checkpoint"].split("\n\n")
            key.verify(base64.b64decode(signature.split()[2])[4:], text.encode() + b"\n")
            stated = [str(len(leaves)), base64.b64encode(root(leaves)).decode()]
            require(text.split("\n")[1:] == stated, "the Merkle root")
            previous = {"key": summary["key"], "hash": file_hash}
            path = folder / summary["next"]


if __name__ == "__main__":
    main()
