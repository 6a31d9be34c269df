"""Builds the Dockerfile's last stage with buildah, and runs it as its own user.

The binary is the one given, and the base is what debootstrap makes of the same Debian release, so
no registry is needed. It runs in a chroot, and so without a runtime's limits and seccomp profile.
"""

import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import servers
from control_plane import TOOLS, output

ROOT = Path(__file__).resolve().parents[2]
SAMPLE = ROOT / "tests/samples/bankid.jsonl"


class Image:
    def __init__(self, home: Path, binary: Path) -> None:
        self.buildah = ["buildah", f"--root={home}/store", f"--runroot={home}/run"]
        self.buildah.append("--storage-driver=vfs")
        first, _, rest = (ROOT / "Dockerfile").read_text().rpartition("\nFROM ")
        # The given binary stands in for this one only while both have the default features.
        assert first.endswith("\nRUN cargo build --release --locked\n"), first
        last = f"FROM {rest}"
        base = last.split()[1]
        assert base == f"debian:{(ROOT / 'tests/tools/debian.txt').read_text().strip()}-slim"
        empty = self.do("from", "scratch")
        self.do("add", empty, TOOLS / "debian", "/")
        self.do("commit", "--rm", empty, f"localhost/{base}")
        context = home / "context"
        context.mkdir()
        shutil.copy(binary, context / "sealtrail")
        built = "FROM scratch AS build\nCOPY sealtrail /source/target/release/\n"
        (context / "Dockerfile").write_text(built + last)
        self.do("bud", "--isolation=chroot", "--pull-never", "-t", "localhost/sealtrail", context)
        found = json.loads(self.do("inspect", "--type=image", "localhost/sealtrail"))
        self.entrypoint: list[str] = found["OCIv1"]["config"]["Entrypoint"]
        self.container = self.do("from", "--pull-never", "localhost/sealtrail")

    def do(self, *words: str | Path) -> str:
        return output(*self.buildah, *words).strip()

    def run(self, *words: str, user: str | None = None) -> subprocess.CompletedProcess[str]:
        options = ["--isolation=chroot", *([f"--user={user}"] if user else [])]
        command = [*self.buildah, "run", *options, self.container, "--", *words]
        return subprocess.run(
            command, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=600
        )

    def says(self, *words: str, user: str | None = None) -> str:
        done = self.run(*words, user=user)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout + done.stderr


def check_kafka(image: Image, stack: Path) -> None:
    """The brokers are trusted once the image's own store has their authority, and not before."""
    at = dict(line.split()[1].split("=", 1) for line in (stack / "env").read_text().splitlines())
    (stack / "tls.toml").write_text(f"""[kafka]
"bootstrap.servers" = "{at["TEST_KAFKA_SASL"]}"
"security.protocol" = "SASL_SSL"
"sasl.mechanism" = "SCRAM-SHA-512"
"sasl.username" = "service"
"sasl.password" = "service-password"

[trails.logins]
profile = "bankid"
retention = "1d"
""")
    for file in (stack / "tls.toml", SAMPLE):
        image.do("copy", "--chmod=644", image.container, file, "/srv/")
    sealtrail = [*image.entrypoint, "--config=/srv/tls.toml", "--dir=/tmp/data"]
    refused = image.run(*sealtrail, "init")
    assert refused.returncode and "certificate verify failed" in refused.stderr, refused

    image.do("copy", image.container, stack / "ca.crt", "/usr/local/share/ca-certificates/")
    image.says("update-ca-certificates", user="0")
    image.says(*sealtrail, "init")
    image.says(*sealtrail, "send", "--trail=logins", f"/srv/{SAMPLE.name}")
    offsets = output("kcat", "-Ceq", "-b", at["TEST_KAFKA"], "-t", "audit.raw.logins", "-f", "%o ")
    assert len(offsets.split()) == len(SAMPLE.read_text().splitlines()), offsets


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        # The image's user must be able to reach its root.
        Path(folder).chmod(0o711)
        image, stack = Image(Path(folder), Path(sys.argv[1])), Path(folder) / "stack"
        assert image.says("id").startswith("uid=65532")
        linked = image.says("ldd", "/usr/local/bin/sealtrail")
        assert "libssl.so.3 => /" in linked, f"it does not use the image's OpenSSL:\n{linked}"
        shown = image.says(*image.entrypoint, "--dir=/tmp/demo", "demo", "--events=500")
        assert "500 raw messages" in shown, shown
        print("ok: the image builds, and runs the demo as its own user", flush=True)
        stack.mkdir()
        try:
            servers.up(stack, 1, True, {"super.users": "User:ANONYMOUS;User:service"}, False)
            check_kafka(image, stack)
        finally:
            servers.down(stack)
        print("ok: it reaches Kafka over TLS by the system's authorities")


if __name__ == "__main__":
    main()
