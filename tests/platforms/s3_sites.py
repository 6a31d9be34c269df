"""What the checks of rights, Ceph and a second copy share: servers, callers and made-up events."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cache
from pathlib import Path
from typing import Any

import boto3
from botocore.config import Config
from botocore.exceptions import ClientError

ROOT = Path(__file__).resolve().parents[2]
sys.path.insert(0, str(ROOT / "tests/tools"))

import servers  # noqa: E402

HOST = servers.HOST
REGION = "us-east-1"
PROGRAMS = Path(os.environ["TEST_TOOLS"]) / "minio/bin"
# No variable of the caller's may lead a client to a real account or server.
PLAIN_ENV = {
    name: value
    for name, value in os.environ.items()
    if not name.startswith(("AWS_", "SEALTRAIL_", "MC_", "MINIO_", "RCLONE_"))
    and not name.lower().endswith("_proxy")
}


def require(condition: object, complaint: object) -> None:
    if not condition:
        raise AssertionError(complaint)


def wait_for(what: str, is_so: Callable[[], object], seconds: int = 120) -> None:
    deadline = time.monotonic() + seconds
    while not is_so():
        require(time.monotonic() < deadline, f"waited {seconds} s for {what}")
        time.sleep(0.3)


def refusal(call: Callable[..., object], **arguments: object) -> str | None:
    """The code with which a boto3 call is refused."""
    try:
        call(**arguments)
    except ClientError as error:
        return str(error.response["Error"]["Code"])
    return None


@contextmanager
def scratch() -> Iterator[Path]:
    """A folder for servers, which are ended with it."""
    root = Path(tempfile.mkdtemp(prefix="sealtrail-sites-"))
    try:
        yield root
    finally:
        servers.down(root)
        shutil.rmtree(root, ignore_errors=True)


def start_kafka(root: Path) -> str:
    return servers.start_kafka(root, 1, False, {})["TEST_KAFKA"]


@dataclass(frozen=True)
class Login:
    """An endpoint, and a user of it."""

    endpoint: str
    user: str = servers.CREDENTIALS["AWS_ACCESS_KEY_ID"]
    secret: str = servers.CREDENTIALS["AWS_SECRET_ACCESS_KEY"]

    def client(self, service: str = "s3") -> Any:
        return _client(self, service)

    def variables(self) -> dict[str, str]:
        return {
            "AWS_ACCESS_KEY_ID": self.user,
            "AWS_SECRET_ACCESS_KEY": self.secret,
            "AWS_REGION": REGION,
            "SEALTRAIL_ARCHIVE_ENDPOINT": self.endpoint,
        }

    def versions(self, bucket: str, prefix: str = "") -> list[dict[str, Any]]:
        pages = self.client().get_paginator("list_object_versions")
        return [
            version
            for page in pages.paginate(Bucket=bucket, Prefix=prefix)
            for version in page.get("Versions", [])
        ]


@cache
def _client(login: Login, service: str) -> Any:
    return boto3.Session(login.user, login.secret, region_name=REGION).client(
        service,
        endpoint_url=login.endpoint,
        config=Config(s3={"addressing_style": "path"}, proxies={}),
    )


class Minio:
    """A MinIO server, which `mc` knows by its name."""

    def __init__(self, root: Path, name: str) -> None:
        self.name, self.home = name, root / name
        self.home.mkdir()
        (self.port,) = servers.free_ports(1)
        self.root = Login(f"http://{HOST}:{self.port}")
        settings = f"""MINIO_ROOT_USER={self.root.user} MINIO_ROOT_PASSWORD={self.root.secret}
            MINIO_UPDATE=off MINIO_CALLHOME_ENABLE=off MINIO_BROWSER=off MINIO_CI_CD=on"""
        command = ["env", "-i", f"HOME={self.home}", *settings.split()]
        command += [str(PROGRAMS / "minio"), "server", "--address", f"{HOST}:{self.port}"]
        process = servers.spawn(self.home, [*command, str(self.home / "data")])
        servers.await_port(process, self.home, self.port)
        wait_for(name, lambda: refusal(self.root.client().list_buckets) is None)

    def variables(self) -> dict[str, str]:
        """Those that `mc` needs."""
        return {
            f"MC_HOST_{self.name}": f"http://{self.root.user}:{self.root.secret}@{HOST}:{self.port}",
            "MC_CONFIG_DIR": str(self.home / "mc"),
            "MINIO_UPDATE": "off",
        }

    def mc(self, *arguments: str) -> str:
        command = [str(PROGRAMS / "mc"), *arguments]
        return finish(command, PLAIN_ENV | self.variables(), self.home)


def finish(
    command: list[str], env: dict[str, str], folder: Path, feed: str = "", code: int = 0
) -> str:
    """Runs a command that must end with `code`. Gives its output, and its errors if it fails."""
    done = subprocess.run(
        command, env=env, cwd=folder, input=feed, capture_output=True, text=True, timeout=300
    )
    said = done.stdout + done.stderr
    require(done.returncode == code, f"{command} gave {done.returncode}, not {code}:\n{said}")
    return said if code else done.stdout


@dataclass(frozen=True)
class Caller:
    """Someone who runs Sealtrail in a folder, with the `sealtrail.toml` that lies there."""

    binary: Path
    folder: Path
    variables: dict[str, str]

    def having(self, **more: str) -> "Caller":
        return Caller(self.binary, self.folder, self.variables | more)

    def env(self) -> dict[str, str]:
        return PLAIN_ENV | {"SEALTRAIL_CONFIG": "sealtrail.toml"} | self.variables

    def run(self, line: str, feed: str = "", code: int = 0) -> str:
        return finish([str(self.binary), *line.split()], self.env(), self.folder, feed, code)

    def rows(self, options: str) -> list[dict[str, Any]]:
        return [json.loads(it) for it in self.run(f"query --format jsonl {options}").splitlines()]

    def archived(self, trail: str) -> int:
        """How many events `verify` counts, whether or not it finds fault."""
        command = [str(self.binary), "verify", "--json", "--trail", trail]
        done = subprocess.run(command, env=self.env(), cwd=self.folder, capture_output=True)
        return int(json.loads(done.stdout)["archived"]) if done.stdout else 0

    @contextmanager
    def serving(self, *lines: str) -> Iterator[None]:
        """Runs services, each of which must last until it is told to end, and then end well."""
        with ExitStack() as stack:
            for line in lines:
                stack.enter_context(self._service(line))
            yield

    @contextmanager
    def _service(self, line: str) -> Iterator[None]:
        with tempfile.TemporaryFile("w+") as log:
            process = subprocess.Popen(
                [str(self.binary), *line.split()],
                env=self.env(),
                cwd=self.folder,
                stdout=log,
                stderr=log,
            )
            try:
                yield
                require(process.poll() is None, f"`{line}` ended by itself")
                process.terminate()
                require(process.wait(60) == 0, f"`{line}` ended badly")
            except BaseException:
                log.seek(0)
                print(f"--- {line}\n{log.read()[-3000:]}", file=sys.stderr)
                raise
            finally:
                process.kill()
                process.wait()


def case_id(number: int) -> str:
    return str(uuid.UUID(int=number, version=4))


def case_event(case: int, action: str = "create") -> str:
    """A line for the `zgw` profile, with a new id. Its subject is the case."""
    url = f"https://zaken.example/api/v1/zaken/{case_id(case)}"
    event = {
        "uuid": str(uuid.uuid4()),
        "bron": "ZRC",
        "applicatieId": "desk",
        "gebruikersId": "clerk-1",
        "actie": action,
        "resultaat": 200,
        "hoofdObject": url,
        "resource": "zaak",
        "resourceUrl": url,
        "resourceWeergave": f"CASE-{case}",
        "aanmaakdatum": datetime.now(UTC).isoformat(),
        "wijzigingen": {"oud": None, "nieuw": None},
    }
    return json.dumps(event) + "\n"


def login_events(numbers: range) -> str:
    """Lines for the `bankid` profile. They have no ids, so no duplicate window drops a repeat."""
    events = (
        {
            "timestamp": datetime.fromtimestamp(1_700_000_000 + number, UTC).isoformat(),
            "principal": "https://sp.example/md",
            "type": "BANKID_AUTH_COMPLETE",
            "data": {
                "rp": "shop",
                "sp-entity-id": "https://sp.example/md",
                "authn-request-id": f"_r{number}",
                "operation": "auth",
                "order-ref": f"o{number}",
                "user": {"personal-number": f"19000000{number:04}", "name": f"Person {number}"},
            },
        }
        for number in numbers
    )
    return "".join(json.dumps(event) + "\n" for event in events)
