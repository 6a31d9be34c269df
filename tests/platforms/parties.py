"""A witness and a time authority on loopback, for the anchors to be shown to.

The witness stands in for one: it cosigns any log that goes on from the size it last saw, and checks
neither signatures nor proofs. The time stamps are OpenSSL's.
"""

import base64
import hashlib
import subprocess
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from servers import HOST

WITNESS = "witness.test"
OPENSSL_SETTINGS = """
[req]
distinguished_name = name
[name]
[root]
basicConstraints = critical, CA:true
keyUsage = keyCertSign
[signer]
extendedKeyUsage = critical, timeStamping
[tsa]
default_tsa = stamps
[stamps]
serial = serial
signer_cert = signer.pem
signer_key = signer.key
signer_digest = sha256
default_policy = 1.2.3.4
digests = sha256
ess_cert_id_alg = sha256
"""


class Parties:
    def __init__(self, home: Path, url: str) -> None:
        self.home, self.witness_url, self.authority_url = home, url, f"{url}/tsr"
        self.signer = Ed25519PrivateKey.generate()
        public = b"\x04" + self.signer.public_key().public_bytes_raw()
        self.key_id = hashlib.sha256(f"{WITNESS}\n".encode() + public).digest()[:4]
        self.key = f"{WITNESS}+{self.key_id.hex()}+{base64.b64encode(public).decode()}"
        # How many leaves the witness has seen, by origin.
        self.sizes: dict[str, int] = {}
        home.mkdir(parents=True)
        (home / "openssl.cnf").write_text(OPENSSL_SETTINGS)
        for name, issuer in (("root", ""), ("signer", "-CA root.pem -CAkey root.key")):
            self.openssl(
                f"req -x509 -newkey rsa:2048 -noenc -subj /CN={name} -extensions {name}"
                f" -keyout {name}.key -out {name}.pem {issuer}"
            )
        self.root = (home / "root.pem").read_text()

    def openssl(self, line: str) -> bytes:
        command = ["openssl", *line.split(), "-config", "openssl.cnf"]
        return subprocess.run(command, cwd=self.home, capture_output=True, check=True).stdout

    def stamp(self, query: bytes) -> tuple[int, bytes]:
        (self.home / "query").write_bytes(query)
        return 200, self.openssl("ts -reply -queryfile query")

    def cosign(self, request: bytes) -> tuple[int, bytes]:
        head, text, _ = request.decode().split("\n\n")
        origin, size, _ = text.split("\n")
        seen, now = self.sizes.get(origin, 0), int(time.time())
        if head.split()[1] != str(seen):
            return 409, f"{seen}\n".encode()
        self.sizes[origin] = int(size)
        signature = self.signer.sign(f"cosignature/v1\ntime {now}\n{text}\n".encode())
        signed = base64.b64encode(self.key_id + now.to_bytes(8, "big") + signature).decode()
        return 200, f"— {WITNESS} {signed}\n".encode()

    def settings(self) -> dict[str, list[dict[str, str]]]:
        """The section `anchor`."""
        return {
            "witnesses": [{"url": self.witness_url, "key": self.key}],
            "timestamps": [{"url": self.authority_url}],
        }

    def policy(self) -> str:
        """One that asks for both parties, with the authority's root in tsa-root.pem."""
        (origin,) = self.sizes
        return f"""origins = ["{origin}"]
witnesses = [{{ url = "{self.witness_url}", key = "{self.key}" }}]
timestamps = [{{ name = "Test TSA", root = "tsa-root.pem" }}]
"""


@contextmanager
def outside_parties(home: Path) -> Iterator[Parties]:
    class Handler(BaseHTTPRequestHandler):
        def do_POST(self) -> None:
            answer = parties.stamp if self.path == "/tsr" else parties.cosign
            status, body = answer(self.rfile.read(int(self.headers["content-length"])))
            self.send_response_only(status)
            self.send_header("content-length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

    with HTTPServer((HOST, 0), Handler) as server:
        parties = Parties(home, f"http://{HOST}:{server.server_port}")
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield parties
        finally:
            server.shutdown()
