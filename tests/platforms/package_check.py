"""Builds the release files, and uses them away from the checkout. chart_check.py uses the chart.

The Debian package goes into a chroot. No systemd runs there, so each unit's command is started as
the unit's user and with its variables, but without its sandbox. Usage: package_check.py BINARY
"""

import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
import urllib.request
from contextlib import ExitStack
from pathlib import Path

import servers
from control_plane import TOOLS, output, serving

ROOT = Path(__file__).resolve().parents[2]
SAMPLE = ROOT / "tests/samples/bankid.jsonl"
# Each service, and the share of the keyring that it holds.
ROLES = {"assembler": "assembler", "archiver": "archiver", "reader": "reader", "ingest": "auditor"}
JOBS = ["index", "anchor"]
PATH = "PATH=/usr/sbin:/usr/bin:/sbin:/bin"
TOKEN = "token-0123456789abcdef"


def release_files(home: Path, binary: Path) -> Path:
    """Builds them into a new folder of `home`."""
    files = home / "files"
    # The usual level would take most of a minute.
    variables = {"MAINTAINER": "Nobody <nobody@example.org>", "DPKG_DEB_COMPRESSOR_LEVEL": "1"}
    output(ROOT / "release/build", files, binary, env=os.environ | variables)
    subprocess.run(["sha256sum", "--check", "--quiet", "SHA256SUMS"], cwd=files, check=True)
    return files


class Machine:
    """A fresh Debian in a folder."""

    def __init__(self, root: Path) -> None:
        self.root = root
        output("cp", "-a", TOOLS / "debian", root)

    def do(self, *words: str) -> str:
        return output("chroot", self.root, "env", PATH, *words)

    def command_of(self, unit: str) -> list[str]:
        units = self.root / "lib/systemd/system"
        texts = (units / name for name in ("sealtrail-.service.d/common.conf", f"{unit}.service"))
        lines = [line.partition("=") for text in texts for line in text.read_text().splitlines()]
        settings = {key: value for key, _, value in lines}
        variables = [value for key, _, value in lines if key == "Environment"]
        variables += (self.root / settings["EnvironmentFile"].lstrip("-/")).read_text().split()
        user = f"--userspec={settings['User']}"
        start = settings["ExecStart"].split()
        return ["chroot", user, str(self.root), "env", "-i", *variables, *start]


def set_up(machine: Machine, stack: Path, ports: dict[str, int]) -> list[str]:
    """Follows the manual, and returns the operator's command."""
    folder = machine.root / "etc/sealtrail"
    (folder / "sealtrail.toml").write_text(f"""{(stack / "sealtrail.toml").read_text()}
[index]
url = "s3://plain/index"

[serve]
listen = "{servers.HOST}:{ports["reader"]}"
tokens = [{{ name = "analyst", secret = "{TOKEN}", read = ["*"] }}]

[ingest]
listen = "{servers.HOST}:{ports["ingest"]}"
tokens = [{{ name = "idp", secret = "{TOKEN}", write = ["sealed"] }}]

[trails.sealed]
profile = "bankid"
retention = "1d"
intake = "sealed-only"
""")
    credentials = [f"{name}={value}" for name, value in servers.CREDENTIALS.items()]
    sealtrail = [*credentials, "sealtrail", "--config=/etc/sealtrail/sealtrail.toml"]
    machine.do(*sealtrail, "init")
    for name in (*ROLES, *JOBS):
        (folder / f"{name}.env").write_text("" if name == "ingest" else "\n".join(credentials))
    export_keys(machine, sealtrail)
    for role in ROLES:
        machine.do("chown", "-R", f"sealtrail-{role}:", f"/etc/sealtrail/{role}")
    return sealtrail


def export_keys(machine: Machine, sealtrail: list[str]) -> None:
    for role, share in ROLES.items():
        machine.do(*sealtrail, "keys", "export", f"--role={share}", f"/etc/sealtrail/{role}/keys")


def run_units(
    machine: Machine, sealtrail: list[str], home: Path, ports: dict[str, int], times: int
) -> None:
    """Has the services and the jobs deal with the sample, which has then been sent `times`."""
    with ExitStack() as running:
        for role in ROLES:
            command = machine.command_of(f"sealtrail-{role}")
            running.enter_context(serving(home / role, command, ports.get(role)))
        machine.do(*sealtrail, "send", "--trail=logins", f"/srv/{SAMPLE.name}")
        headers = {"Authorization": f"Bearer {TOKEN}"}
        url = f"http://{servers.HOST}:{ports['ingest']}/v1/trails/sealed/events"
        request = urllib.request.Request(url, SAMPLE.read_bytes(), headers)
        urllib.request.urlopen(request, timeout=60).close()
        sent, deadline = times * len(SAMPLE.read_text().splitlines()), time.monotonic() + 180
        for trail in ("logins", "sealed"):
            query = [*sealtrail, "query", f"--trail={trail}", "--kind=event", "--format=jsonl"]
            while len(machine.do(*query).splitlines()) != sent:
                assert time.monotonic() < deadline, [it.read_text() for it in home.glob("*/log")]
                time.sleep(2)
        output(*machine.command_of("sealtrail-index"))
        anchored = output(*machine.command_of("sealtrail-anchor"))
        newest = max((machine.root / "etc/sealtrail/keys").glob("signing-*.pub"))
        assert newest.read_text().split()[0] in anchored, anchored
        machine.do(*sealtrail, "verify")
        url = f"http://{servers.HOST}:{ports['reader']}/v1/events?trail=logins"
        request = urllib.request.Request(url, headers=headers)
        with urllib.request.urlopen(request, timeout=60) as answer:
            assert b"BANKID_INIT" in answer.read()


def check_debian(files: Path, home: Path) -> None:
    machine, stack = Machine(home / "debian"), home / "stack"
    for file in (*files.glob("*.deb"), SAMPLE):
        shutil.copy(file, machine.root / "srv")
    machine.do("sh", "-c", "apt-get update && apt-get install -y /srv/*.deb")
    units = sorted((machine.root / "lib/systemd/system").glob("sealtrail-[a-z]*"))
    targets = Path("/lib/systemd/system").glob("*.target")
    for target in targets:
        shutil.copy(target, machine.root / "lib/systemd/system")
    assert len(units) == len(ROLES) + 2 * len(JOBS), units
    output("systemd-analyze", "verify", f"--root={machine.root}", "--recursive-errors=no", *units)
    completions = "/usr/share/bash-completion/completions/sealtrail"
    machine.do("bash", "-c", f"source {completions} && complete -p sealtrail")

    stack.mkdir()
    with ExitStack() as running:
        running.callback(servers.down, stack)
        servers.up(stack, 1, False, {}, True)
        ports = dict(zip(("reader", "ingest"), servers.free_ports(2), strict=True))
        sealtrail = set_up(machine, stack, ports)
        run_units(machine, sealtrail, home, ports, 1)
        # As root, and this time with no chown.
        machine.do(*sealtrail, "keys", "rotate")
        export_keys(machine, sealtrail)
        run_units(machine, sealtrail, home, ports, 2)

    pry = ["chroot", "--userspec=sealtrail-reader", str(machine.root), "ls"]
    refused = subprocess.run([*pry, "/etc/sealtrail/archiver"], capture_output=True, text=True)
    assert "Permission denied" in refused.stderr, refused
    machine.do("dpkg", "--purge", "sealtrail")
    assert not any(unit.exists() for unit in units)
    assert any((machine.root / "etc/sealtrail/archiver/keys").iterdir())


def check_licences(files: Path) -> None:
    crates = sorted(files.glob("*.crate"))
    assert crates
    for crate in crates:
        with tarfile.open(crate) as packed:
            name = f"{crate.stem}/LICENSE"
            assert name in packed.getnames(), f"{crate.name} has no LICENSE: link to the root's"
            text = packed.extractfile(name)
            assert text and text.read() == (ROOT / "LICENSE").read_bytes(), name


def check_crates(files: Path, home: Path) -> None:
    patches = []
    for crate in files.glob("*.crate"):
        name = crate.stem.rpartition("-")[0]
        with tarfile.open(crate) as packed:
            packed.extractall(home)
        (home / crate.stem).rename(home / name)
        if name != "sealtrail":
            patches.append(f"--config=patch.crates-io.{name}.path='{home / name}'")
    build = ["--debug", "--config=profile.dev.debug=false", f"--target-dir={TOOLS}/packaged"]
    output(
        "cargo",
        "install",
        "--locked",
        f"--path={home}/sealtrail",
        f"--root={home}",
        *build,
        *patches,
    )
    shown = output(home / "bin/sealtrail", f"--dir={home}/demo", "demo", "--events=500")
    assert "500 raw messages" in shown, shown


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        home = Path(folder)
        files = release_files(home, Path(sys.argv[1]))
        check_licences(files)
        print("ok: each crate has the licence's text", flush=True)
        check_debian(files, home)
        print("ok: the Debian package's units do their work, also after a rotation", flush=True)
        check_crates(files, home / "crates")
        print("ok: the crates build by themselves, and run the demo")


if __name__ == "__main__":
    main()
