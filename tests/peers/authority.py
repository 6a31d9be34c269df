"""A time authority on loopback: `openssl ts` behind HTTP.

Usage: authority.py FOLDER PORT
It makes its keys in the folder unless they are there. Its root is FOLDER/root.pem.
"""

import os
import subprocess
import sys
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

SETTINGS = """
[tsa]
default_tsa = only
[only]
serial = serial
signer_cert = signer.pem
signer_key = signer.key
signer_digest = sha256
digests = sha256
default_policy = 1.2.3.4.1
ess_cert_id_alg = sha256
clock_precision_digits = 3
"""


def openssl(words: str) -> None:
    subprocess.run(["openssl", *words.split()], check=True, capture_output=True)


def set_up() -> None:
    new = "req -x509 -newkey rsa:2048 -nodes -days 30"
    openssl(f"{new} -subj /CN=root -keyout root.key -out root.pem")
    openssl(
        f"{new} -subj /CN=signer -keyout signer.key -out signer.pem -CA root.pem -CAkey root.key"
        " -addext extendedKeyUsage=critical,timeStamping -addext basicConstraints=CA:false"
    )
    Path("serial").write_text("01\n")
    Path("settings").write_text(SETTINGS)


class Handler(BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        Path("query").write_bytes(self.rfile.read(int(self.headers["content-length"])))
        openssl("ts -reply -config settings -queryfile query -out reply")
        self.send_response(200)
        self.send_header("content-type", "application/timestamp-reply")
        self.end_headers()
        self.wfile.write(Path("reply").read_bytes())


def main() -> None:
    folder, port = sys.argv[1:]
    os.makedirs(folder, exist_ok=True)
    os.chdir(folder)
    if not Path("settings").exists():
        set_up()
    server = HTTPServer(("127.0.0.1", int(port)), Handler)
    print("listening", flush=True)
    server.serve_forever()


if __name__ == "__main__":
    main()
