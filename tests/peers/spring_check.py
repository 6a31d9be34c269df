"""A Spring Boot application's logins reach a locked archive through the starter, once and sealed.

Usage: spring_check.py BINARY. TEST_KAFKA names one broker on this machine, and TEST_S3 an S3 server
that takes AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY.
"""

import base64
import http.client
import json
import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
import threading
import time
import uuid
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import boto3
from confluent_kafka.admin import AdminClient, ConfigResource  # type: ignore[attr-defined]

ROOT = Path(__file__).resolve().parents[2]
HOST = "127.0.0.1"
# Every user's name starts with the first, and every password with the second.
PLANTED, PASSWORD = "PLANTED", "PASSW0RD"
QUICK_JVM = ["-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-Xmx512m"]


def until(what: str, happened: Callable[[], object]) -> None:
    deadline = time.monotonic() + 120
    while not happened():
        assert time.monotonic() < deadline, f"gave up waiting until {what}"
        time.sleep(0.3)


def build(home: Path) -> Path:
    """Builds copies, so that neither the source tree nor Maven's repository gets the starter."""
    modules = {"starter": "clients/spring", "bank": "tests/peers/spring"}
    for name, source in modules.items():
        shutil.copytree(ROOT / source, home / name, ignore=shutil.ignore_patterns("target"))
    (home / "pom.xml").write_text("""<project>
        <modelVersion>4.0.0</modelVersion><packaging>pom</packaging>
        <groupId>sealtrail</groupId><artifactId>both</artifactId><version>1</version>
        <modules><module>starter</module><module>bank</module></modules></project>""")
    version = ElementTree.parse(home / "starter/pom.xml").findtext("{*}version")
    command = ["mvn", "-q", "-B", "-Dmaven.test.skip", f"-Dstarter={version}", "package"]
    options = " ".join([os.environ.get("MAVEN_OPTS", ""), *QUICK_JVM])
    subprocess.run(command, cwd=home, env=os.environ | {"MAVEN_OPTS": options}, check=True)
    return home / "bank/target/bank.jar"


class Link:
    """Stands between the application and the broker, and gives its own address as the broker's."""

    def __init__(self, broker: str) -> None:
        host, port = broker.split(":")
        self.broker = (host, int(port))
        self.listener = socket.create_server((HOST, 0))
        self.port: int = self.listener.getsockname()[1]
        self.sockets: list[socket.socket] = []
        self.up = self.answers = False
        self.swallowed = 0
        threading.Thread(target=self.accept, daemon=True).start()

    def restore(self) -> None:
        self.up = self.answers = True

    def cut(self) -> None:
        self.up = False
        while self.sockets:
            with suppress(OSError):
                self.sockets.pop().shutdown(socket.SHUT_RDWR)

    def accept(self) -> None:
        while True:
            client, _ = self.listener.accept()
            if not self.up:
                client.close()
                continue
            server = socket.create_connection(self.broker)
            self.sockets += [client, server]
            for way in (self.ask, self.answer):
                threading.Thread(target=way, args=(client, server), daemon=True).start()

    def ask(self, client: socket.socket, server: socket.socket) -> None:
        with suppress(OSError):
            while chunk := client.recv(1 << 16):
                server.sendall(chunk)
            server.shutdown(socket.SHUT_RDWR)

    def answer(self, client: socket.socket, server: socket.socket) -> None:
        real = self.broker[0].encode() + self.broker[1].to_bytes(4)
        own = HOST.encode() + self.port.to_bytes(4)
        with suppress(OSError), client, server, server.makefile("rb") as answers:
            try:
                while size := answers.read(4):
                    body = answers.read(int.from_bytes(size))
                    if self.answers:
                        client.sendall(size + body.replace(real, own))
                    else:
                        self.swallowed += 1
            finally:
                # Closing alone would tell the client nothing while `ask` still reads from it.
                client.shutdown(socket.SHUT_RDWR)


class Check:
    def __init__(self, binary: Path, home: Path, cleanup: ExitStack) -> None:
        self.home, self.cleanup = home, cleanup
        self.name = f"spring-{uuid.uuid4().hex[:12]}"
        self.sealtrail = [str(binary), "--config", str(home / "sealtrail.toml")]
        self.link = Link(os.environ["TEST_KAFKA"])
        self.expected: Counter[tuple[str, str]] = Counter()
        self.users = self.port = 0
        (home / "sealtrail.toml").write_text(f"""
            kafka."bootstrap.servers" = "{os.environ["TEST_KAFKA"]}"
            services.group = "{self.name}"
            keys.dir = "keys"

            [archive]
            url = "s3://{self.name}/audit"
            endpoint = "{os.environ["TEST_S3"]}"
            lock = "compliance"
            max_age = "2s"

            [trails.{self.name}]
            profile = "spring"
            intake = "sealed-only"
            retention = "1d"
            partitions = 2
            """)

    def run(self, *words: str) -> str:
        return subprocess.check_output([*self.sealtrail, *words], text=True, timeout=120)

    def spawn(self, name: str, command: list[str]) -> subprocess.Popen[bytes]:
        with (self.home / f"{name}.log").open("wb") as log:
            process = subprocess.Popen(command, stdout=log, stderr=log, cwd=self.home)
        self.cleanup.callback(process.wait)
        self.cleanup.callback(process.kill)
        return process

    def log(self, name: str) -> str:
        return (self.home / f"{name}.log").read_text()

    def start_bank(self, jar: Path, name: str, *more: str) -> subprocess.Popen[bytes]:
        settings = [
            f"--sealtrail.bootstrap-servers={HOST}:{self.link.port}",
            f"--sealtrail.trail={self.name}",
            f"--sealtrail.intake-key={(self.home / 'keys/intake-1.pub').read_text()}",
            f"--server.address={HOST}",
            "--server.port=0",
            f"--server.tomcat.basedir={self.home / name}",
        ]
        java = ["java", *QUICK_JVM, f"-Djava.io.tmpdir={self.home}", "-jar", str(jar)]
        bank = self.spawn(name, [*java, *settings, *more])
        until("it starts", lambda: bank.poll() is not None or "Started Bank" in self.log(name))
        started = re.search(r"started on port (\d+)", self.log(name))
        assert started, "the application did not start"
        self.port = int(started[1])
        return bank

    def visit(self, path: str, password: str, status: int, *events: str) -> None:
        """As a new user. It has less time than Kafka's client would block for."""
        self.users += 1
        user = f"{PLANTED}-{self.users}"
        login = base64.b64encode(f"{user}:{PASSWORD}-{password}".encode()).decode()
        with closing(http.client.HTTPConnection(HOST, self.port, timeout=9)) as connection:
            connection.request("GET", path, headers={"Authorization": f"Basic {login}"})
            answer = connection.getresponse().status
        assert answer == status, f"{path} answered {answer}, not {status}"
        self.expected.update((user, event) for event in events)

    def visits(self) -> None:
        for _ in range(5):
            self.visit("/", "right", 200, "AUTHENTICATION_SUCCESS")
            self.visit("/", "wrong", 401, "AUTHENTICATION_FAILURE")
            self.visit("/vault", "right", 403, "AUTHENTICATION_SUCCESS", "AUTHORIZATION_FAILURE")
            self.visit("/transfer", "right", 200, "AUTHENTICATION_SUCCESS", "TRANSFER")

    def query(self, *more: str) -> list[Any]:
        lines = self.run("query", "--trail", self.name, *more).splitlines()
        return [json.loads(line) for line in lines]

    def rows(self) -> list[Any]:
        return self.query("--kind", "all", "--format", "jsonl")

    def await_archive(self) -> None:
        until("all is archived", lambda: len(self.rows()) >= self.expected.total())

    def asynchronously(self, jar: Path) -> None:
        # Kafka is down at the start.
        bank = self.start_bank(jar, "bank")
        self.visits()
        until("the outage is logged", lambda: "Audit events that wait" in self.log("bank"))
        self.link.restore()
        self.visits()
        self.await_archive()

        # The broker stores events, but its confirmation is lost in an outage.
        self.link.answers = False
        self.visits()
        until("the broker confirms", lambda: self.link.swallowed)
        self.link.cut()
        self.visits()

        # It comes back only once the application is shutting down.
        bank.terminate()
        until("it shuts down", lambda: "Graceful shutdown complete" in self.log("bank"))
        time.sleep(1)
        self.link.restore()
        bank.wait(60)
        assert "Audit events lost" not in self.log("bank"), "the shutdown did not flush"

    def waiting(self, jar: Path) -> None:
        bank = self.start_bank(jar, "waiting", "--sealtrail.wait=true", "--sealtrail.timeout=5s")
        self.visits()
        self.link.cut()
        self.visit("/", "right", 500)
        # What was answered is safe from a crash, and the refused login dies with the queue.
        bank.kill()
        bank.wait()

    def judge_archive(self) -> list[str]:
        """Returns the events' ids."""
        rows = self.rows()
        assert {row["kind"] for row in rows} == {"event"}, rows
        ids = [str(uuid.UUID(row["id"])) for row in rows]
        assert len(set(ids)) == len(ids)
        assert PLANTED not in json.dumps(rows)

        events = self.query("--reveal", "--format", "source")
        found = Counter((event["principal"], event["type"]) for event in events)
        assert found == self.expected, (found - self.expected, self.expected - found)
        assert PASSWORD not in json.dumps(events)
        data = {event["type"]: event["data"] for event in events}
        assert data["AUTHORIZATION_FAILURE"] == {"details": {"remoteAddress": HOST}}, data
        assert data["AUTHENTICATION_FAILURE"]["type"].endswith(".BadCredentialsException"), data
        assert data["TRANSFER"]["login"]["name"].startswith(PLANTED), data
        assert list(data["TRANSFER"]["request"]) == ["unwritten"], data
        assert data["TRANSFER"]["odd"] == {"unwritten": "bank.Bank$Odd"}, data
        self.run("verify")

        s3 = boto3.client(
            "s3",
            endpoint_url=os.environ["TEST_S3"],
            aws_access_key_id=os.environ["AWS_ACCESS_KEY_ID"],
            aws_secret_access_key=os.environ["AWS_SECRET_ACCESS_KEY"],
            region_name="us-east-1",
        )
        listing = s3.list_objects_v2(Bucket=self.name, Prefix=f"audit/{self.name}/")
        for segment in listing["Contents"]:
            lock = s3.get_object_retention(Bucket=self.name, Key=segment["Key"])
            assert lock["Retention"]["Mode"] == "COMPLIANCE", segment
        return ids

    def judge_broker(self, ids: list[str]) -> None:
        admin = AdminClient({"bootstrap.servers": os.environ["TEST_KAFKA"]})
        (node,) = admin.list_topics(timeout=30).brokers
        (answer,) = admin.describe_configs([ConfigResource("broker", str(node))]).values()
        folder = Path(answer.result()["log.dirs"].value)
        raw, canonical = (
            b"".join(file.read_bytes() for file in folder.glob(f"audit.{kind}.{self.name}-*/*.log"))
            for kind in ("raw", "canonical")
        )
        # An id shows as its message's key, which proves that these are the files.
        assert canonical and all(it.encode() in raw for it in ids), f"{folder} lacks the events"
        logs = b"".join(file.read_bytes() for file in self.home.glob("*.log"))
        for secret in (PLANTED, PASSWORD):
            assert secret.encode() not in raw + canonical, f"the broker has {secret}"
            assert secret.encode() not in logs, f"a log has {secret}"
        assert {raw.count(it.encode()) for it in ids} == {1}, "the broker has an event twice"


def main() -> None:
    (binary,) = sys.argv[1:]
    with tempfile.TemporaryDirectory() as folder, ExitStack() as cleanup:
        home = Path(folder)
        check = Check(Path(binary).resolve(), home, cleanup)
        try:
            check.run("init")
            for service in ("assemble", "archive"):
                check.spawn(service, [*check.sealtrail, service])
            jar = build(home / "build")
            check.asynchronously(jar)
            check.waiting(jar)
            check.await_archive()
            check.judge_broker(check.judge_archive())
        except BaseException:
            for log in sorted(home.glob("*.log")):
                print(f"== {log.name}\n{log.read_text()[-4000:]}", file=sys.stderr)
            raise
        print(f"{check.expected.total()} events archived, each once")


if __name__ == "__main__":
    main()
