"""Shows that nothing is archived in a real Ceph 16, whose locked buckets ignore If-None-Match.

Its daemons run in a chroot, and keep their objects in memory. Usage: ceph_check.py BINARY
"""

import sys
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from control_plane import TOOLS, serving
from s3_sites import (
    HOST,
    PLAIN_ENV,
    Caller,
    Login,
    finish,
    login_events,
    require,
    scratch,
    start_kafka,
    wait_for,
)
from servers import free_ports

DEBIAN = TOOLS / "ceph"
COMPLAINT = "ignores If-None-Match"


@contextmanager
def ceph() -> Iterator[Login]:
    """A monitor, an OSD and a gateway."""
    with ExitStack() as held:
        home = Path(held.enter_context(tempfile.TemporaryDirectory(dir=DEBIAN / "tmp")))
        inside = f"/{home.relative_to(DEBIAN)}"
        monitor, gateway = free_ports(2)
        cluster, disk, address = uuid.uuid4(), uuid.uuid4(), f"v2:{HOST}:{monitor}"
        login = Login(f"http://{HOST}:{gateway}")
        # No manager runs, and so neither does its module for telemetry.
        (home / "ceph.conf").write_text(f"""[global]
fsid = {cluster}
mon host = [{address}]
public addr = {HOST}
cluster addr = {HOST}
auth cluster required = none
auth service required = none
auth client required = none
ms mon client mode = crc
run dir = {inside}
log to file = false
mon cluster log to file = false
mon data = {inside}/ceph-mon/data
mon data avail crit = 0
osd data = {inside}/ceph-osd
osd objectstore = memstore
osd crush chooseleaf type = 0
osd pool default size = 1
osd pool default pg num = 1
rgw data = {inside}/radosgw
rgw frontends = beast endpoint={HOST}:{gateway}
""")

        def command(line: str) -> list[str]:
            variables = ["PATH=/usr/sbin:/usr/bin", f"CEPH_CONF={inside}/ceph.conf"]
            # Ceph names its threads through /proc. This mount ends with the process.
            chroot = ["unshare", "--mount-proc", f"--root={DEBIAN}"]
            return [*chroot, "env", "-i", *variables, *line.split()]

        def do(line: str) -> str:
            return finish(command(line), PLAIN_ENV, home)

        def start(name: str, options: str, port: int | None = None) -> None:
            held.enter_context(serving(home / name, command(f"{name} -d {options}"), port))

        version = do("radosgw --version")
        require(version.startswith("ceph version 16."), version)
        for name in ("ceph-mon", "ceph-osd"):
            (home / name).mkdir()
        do(f"monmaptool --create --fsid {cluster} --addv a [{address}] {inside}/map")
        do(f"ceph-mon -i a --mkfs --monmap {inside}/map")
        start("ceph-mon", f"-i a --public-addr {address}", monitor)
        do(f"ceph osd new {disk}")
        do(f"ceph-osd -i 0 --mkfs --osd-uuid {disk}")
        start("ceph-osd", "-i 0")
        keys = f"--access-key {login.user} --secret {login.secret}"
        do(f"radosgw-admin user create --uid test --display-name test {keys}")
        start("radosgw", "", gateway)
        yield login


def check(binary: Path, root: Path, kafka: str, login: Login) -> None:
    s3 = login.client()
    s3.create_bucket(Bucket="bare", ObjectLockEnabledForBucket=True)
    for _ in range(2):
        s3.put_object(Bucket="bare", Key="twice", Body=b"", IfNoneMatch="*")
    require(len(login.versions("bare")) == 2, "this Ceph keeps only one of two conditional writes")
    print("ok: Ceph takes a second conditional write to one key", flush=True)

    def site(name: str, archive: str, variables: dict[str, str]) -> Caller:
        (root / name).mkdir()
        (root / name / "sealtrail.toml").write_text(f"""
            kafka."bootstrap.servers" = "{kafka}"
            archive = {{ {archive}, max_age = "1s" }}
            keys.dir = "../keys"
            trails.logins = {{ profile = "bankid", retention = "1d", partitions = 1 }}
            """)
        return Caller(binary, root / name, variables)

    on_ceph = site("ceph", 'url = "s3://audit/prod", lock = "compliance"', login.variables())

    def refuses(line: str, feed: str = "") -> None:
        said = on_ceph.run(line, feed, code=2)
        require(COMPLAINT in said, said)

    # Once for the bucket that it makes, and once for one that has its probe.
    for _ in range(2):
        refuses("init")
    require(not (root / "keys").exists(), "`init` went on to make keys")
    print("ok: init refuses it", flush=True)

    # The same keys, topics and events do for a folder, so the store is all that is wrong.
    on_disk = site("disk", 'url = "archive"', {})
    on_disk.run("init")
    on_disk.run("send --trail logins", login_events(range(10)))
    with on_disk.serving("assemble", "archive"):
        wait_for("the events in the folder", lambda: on_disk.archived("logins") == 10)

    said = on_ceph.run("doctor", code=1)
    faults = [line for line in said.splitlines() if line.startswith("FAILED")]
    require(len(faults) == 1 and COMPLAINT in faults[0], said)
    print("ok: doctor condemns it", flush=True)

    refuses("archive")
    refuses("import --trail logins", login_events(range(10, 20)))
    written = [version["Key"] for version in login.versions("audit")]
    require(set(written) == {"prod/_probe"}, written)
    print("ok: archive and import refuse it, and write nothing but their probe")


def main() -> None:
    (binary,) = (Path(it).resolve() for it in sys.argv[1:])
    with scratch() as root, ceph() as login:
        check(binary, root, start_kafka(root), login)


if __name__ == "__main__":
    main()
