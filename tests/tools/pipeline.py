"""Ingest, the assembler and the archiver over a locked bucket, for real clients to send to."""

import json
import os
import secrets
import ssl
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from decimal import Decimal
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any

import boto3
from servers import CREDENTIALS, HOST, await_port, free_ports

Event = dict[str, Any]
FATES = ["archived", "rejected", "filtered", "duplicate"]


def require(holds: object, what: str) -> None:
    if not holds:
        sys.exit(f"does not hold: {what}")


def eventually(what: str, holds: Callable[[], object]) -> None:
    """The limit only ends a check that would hang."""
    deadline = time.monotonic() + 150
    while not holds():
        require(time.monotonic() < deadline, f"in the end, {what}")
        time.sleep(0.5)


def spelled(event: Event) -> str:
    """A text that tells `true`, `1` and `1.0` apart, as `==` does not, and rounds no number."""

    def exact(value: object) -> object:
        if isinstance(value, dict):
            return {key: exact(value[key]) for key in sorted(value)}
        if isinstance(value, list):
            return [exact(item) for item in value]
        return Decimal(repr(value)) if isinstance(value, float) else value

    return repr(exact(event))


def require_same(found: list[Event], wanted: list[Event]) -> None:
    """In any order, and each as often."""
    have, want = sorted(map(spelled, found)), sorted(map(spelled, wanted))
    extra, missing = sorted({*have} - {*want})[:1], sorted({*want} - {*have})[:1]
    require(
        want and have == want,
        f"the {len(have)} archived events are the {len(want)} that were sent\n"
        f"archived: {''.join(extra)[:4000]}\n    sent: {''.join(missing)[:4000]}",
    )


@contextmanager
def running(
    home: Path, command: list[str], port: int, **variables: str
) -> Iterator[subprocess.Popen[bytes]]:
    """Shows the end of the program's log if the check fails."""
    home.mkdir()
    with (home / "log").open("wb") as log:
        process = subprocess.Popen(
            command, stdout=log, stderr=log, env=environment() | variables, cwd=home
        )
    try:
        await_port(process, home, port)
        yield process
    except BaseException:
        print(f"== {home.name}\n{(home / 'log').read_text()[-1500:]}", file=sys.stderr)
        raise
    finally:
        process.kill()
        process.wait()


def environment() -> dict[str, str]:
    """Nothing of the caller's, so that no program finds other settings, a proxy or a collector."""
    return {"PATH": os.environ["PATH"]} | CREDENTIALS


class Pipeline:
    """Its bucket, group and trails have names of their own, so the servers may be shared."""

    def __init__(self, binary: str, home: Path, kafka: str, s3: str) -> None:
        self.home, self.kafka, self.s3 = home, kafka, s3
        self.name, self.token = f"clients-{secrets.token_hex(4)}", secrets.token_hex()
        self.command = [str(Path(binary).resolve()), "--config", str(home / "sealtrail.toml")]
        self.ports = dict(zip(["ingest", "assemble", "archive"], free_ports(3), strict=True))

    def trail(self, name: str) -> str:
        return f"{self.name}-{name}"

    def url(self, name: str, port: int | None = None) -> str:
        return f"http://{HOST}:{port or self.ports['ingest']}/v1/trails/{self.trail(name)}"

    @contextmanager
    def serving(self, trails: dict[str, dict[str, object]]) -> Iterator[None]:
        settings = f"""kafka."bootstrap.servers" = "{self.kafka}"
            keys.dir = "{self.home}/keys"
            services.group = "{self.name}"
            ingest.tokens = [{{ name = "client", secret = "{self.token}", write = ["*"] }}]
            [archive]
            url = "s3://{self.name}/archive"
            endpoint = "{self.s3}"
            lock = "compliance"
            max_age = "1s"
        """
        for name, own in trails.items():
            settings += f"[trails.{self.trail(name)}]\nretention = '1d'\n"
            settings += "".join(f"{key} = {json.dumps(value)}\n" for key, value in own.items())
        (self.home / "sealtrail.toml").write_text(settings)
        self.output("init")
        with ExitStack() as services:
            for role, port in self.ports.items():
                section = "INGEST" if role == "ingest" else "SERVICES"
                listen = {f"SEALTRAIL_{section}_LISTEN": f"{HOST}:{port}"}
                command = [*self.command, role]
                services.enter_context(running(self.home / role, command, port, **listen))
            yield

    def run(self, *words: str) -> subprocess.CompletedProcess[str]:
        command = [*self.command, *words]
        return subprocess.run(
            command, capture_output=True, text=True, env=environment(), cwd=self.home
        )

    def output(self, *words: str) -> str:
        done = self.run(*words)
        require(done.returncode == 0, f"{' '.join(words)} succeeds:\n{done.stdout}{done.stderr}")
        return done.stdout

    def readiness(self, role: str) -> tuple[int, str]:
        status, _, body = ask(self.ports[role], "GET", "/readyz", {}, None)
        return status, body.decode()

    def revealed(self, name: str, *filters: str) -> list[Event]:
        query = ["query", "--trail", self.trail(name), "--reveal", "--format=source", *filters]
        lines = self.output(*query).split("\n")[:-1]
        return [json.loads(line, parse_float=Decimal) for line in lines]

    def verified(self, name: str) -> dict[str, int]:
        """How many messages met each fate, by a verification that passes."""
        report = json.loads(self.output("verify", "--trail", self.trail(name), "--json"))
        return {fate: report[fate] for fate in FATES}

    def accounted(self, name: str) -> int:
        with suppress(ValueError, KeyError):
            report = json.loads(self.run("verify", "--trail", self.trail(name), "--json").stdout)
            return sum(report[fate] for fate in FATES)
        return 0

    def require_archived(self, name: str, events: list[Event], duplicates: int = 0) -> None:
        """The trail comes to hold just these events, and has rejected nothing."""
        sent = len(events) + duplicates
        eventually(f"{name} accounts for {sent} messages", lambda: self.accounted(name) >= sent)
        fates = self.verified(name)
        if fates != dict(zip(FATES, [len(events), 0, 0, duplicates], strict=True)):
            rejected = self.output("query", "--trail", self.trail(name), "--kind=rejected")
            require(False, f"{name} has {len(events)} events of {sent}: {fates}\n{rejected}")
        require_same(self.revealed(name), events)

    def require_locked(self) -> None:
        s3 = boto3.client(
            "s3",
            endpoint_url=self.s3,
            region_name=CREDENTIALS["AWS_REGION"],
            aws_access_key_id=CREDENTIALS["AWS_ACCESS_KEY_ID"],
            aws_secret_access_key=CREDENTIALS["AWS_SECRET_ACCESS_KEY"],
        )
        keys = [item["Key"] for item in s3.list_objects_v2(Bucket=self.name)["Contents"]]
        modes = {
            s3.head_object(Bucket=self.name, Key=key).get("ObjectLockMode")
            for key in keys
            if key.endswith(".parquet")
        }
        require(modes == {"COMPLIANCE"}, f"each segment is locked: {modes}")


def ask(
    port: int, method: str, path: str, headers: dict[str, str], body: bytes | None
) -> tuple[int, str, bytes]:
    """Gives the answer's status, type and body."""
    connection = HTTPConnection(HOST, port, timeout=60)
    try:
        connection.request(method, path, body, headers)
        answer = connection.getresponse()
        return answer.status, answer.getheader("content-type", ""), answer.read()
    finally:
        connection.close()


class Front(ThreadingHTTPServer):
    """A proxy in front of `ingest` that loses its first good answer, so that the client retries."""

    # So that closing it waits for the requests in hand.
    daemon_threads = False
    request_queue_size = 512

    def __init__(self, behind: int) -> None:
        super().__init__((HOST, 0), Relay)
        self.behind = behind
        self.guard = threading.Lock()
        # The status from `ingest`, the Content-Encoding and the body of each request.
        self.requests: list[tuple[int, str, bytes]] = []


class Relay(BaseHTTPRequestHandler):
    server: Front

    def do_POST(self) -> None:
        length = int(self.headers["content-length"])
        sent = self.rfile.read(length)
        if len(sent) < length:
            return
        with self.server.guard:
            status, kind, body = ask(
                self.server.behind, "POST", self.path, dict(self.headers), sent
            )
            self.server.requests.append((status, self.headers.get("content-encoding", ""), sent))
            if status == 200 and len(self.server.requests) == 1:
                status, kind, body = 502, "text/plain", b"the answer was lost"
        self.send_response_only(status)
        self.send_header("content-type", kind)
        self.send_header("content-length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)


@contextmanager
def front(pipeline: Pipeline, certificate: Path | None = None) -> Iterator[Front]:
    """With a file that has a certificate and its key, it speaks TLS."""
    with Front(pipeline.ports["ingest"]) as server:
        if certificate:
            tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            tls.load_cert_chain(certificate)
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
