"""Shows that the S3 and KMS rights in docs/permissions.md are enough, and no more.

Each role does its whole job twice: behind a gate that judges requests as AWS would, and as a user
of a real MinIO. Usage: rights_check.py BINARY
"""

import json
import re
import socket
import sys
import time
import urllib.request
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import duckdb
import duckdb_extensions
from iam_gate import (
    BUCKET_ACTIONS,
    OBJECT_ACTIONS,
    PREFIX,
    Gate,
    Right,
    documented_policy,
    documented_rights,
    section,
)
from parties import Parties, outside_parties
from s3_sites import (
    HOST,
    REGION,
    Caller,
    Login,
    Minio,
    case_event,
    case_id,
    login_events,
    refusal,
    require,
    scratch,
    start_kafka,
    wait_for,
)

import servers  # isort: skip

TOKEN = "a-made-up-token-for-this-check"
# The share of the keyring that each role holds. The analyst's folder does not exist.
KEYS = {
    "first init": "keys",
    "init": "keys",
    "custodian": "keys",
    "assembler": "assembler",
    "archiver": "archiver",
    "index": "archiver",
    "anchor": "archiver",
    "reader": "reader",
    "verify": "auditor",
    "analyst": "none",
}


def held_rights() -> dict[str, set[Right]]:
    rights = documented_rights()
    require(rights.keys() == KEYS.keys(), f"the table has the roles {list(rights)}")
    return rights | {"first init": rights["first init"] | rights["init"]}


class Work:
    """The life of one archive, in which each role does all that it is there for."""

    def __init__(
        self,
        binary: Path,
        folder: Path,
        kafka: str,
        owner: Login,
        logins: dict[str, Login],
        kms: Callable[[str], Login],
        parties: Parties,
    ) -> None:
        self.folder, self.owner, self.logins, self.parties = folder, owner, logins, parties
        # Topics and groups have the folder's name, so that two archives can share a broker.
        self.cases, self.plain, self.brief = (f"{folder.name}-{it}" for it in "abc")
        folder.mkdir()
        (folder / "token").write_text(TOKEN)
        (folder / "sealtrail.toml").write_text(f"""
            kafka."bootstrap.servers" = "{kafka}"
            services.group = "{folder.name}"
            archive = {{ url = "s3://archive/{PREFIX}", lock = "compliance", max_age = "1s" }}
            index.url = "s3://index/{PREFIX}"
            keys = {{ subjects = "s3://subjects/{PREFIX}", kms = "alias/sealtrail" }}
            anchor.witnesses = [{{ url = "{parties.witness_url}", key = "{parties.key}" }}]
            anchor.timestamps = [{{ url = "{parties.authority_url}" }}]
            [[serve.tokens]]
            name = "auditor"
            secret.file = "token"
            read = ["*"]
            reveal = ["*"]
            [trails]
            {self.brief} = {{ profile = "bankid", retention = "1s", partitions = 1 }}
            [trails.{self.plain}]
            profile = "bankid"
            retention = "1d"
            partitions = 1
            intake = "sealed"
            [trails.{self.cases}]
            profile = "zgw"
            retention = "1d"
            partitions = 1
            erase_delay = "1s"
            """)
        self.role = {
            role: Caller(binary, folder, login.variables()).having(
                SEALTRAIL_KEYS_DIR=KEYS[role], SEALTRAIL_KEYS_KMS_ENDPOINT=kms(role).endpoint
            )
            for role, login in logins.items()
        }

    def do(self) -> None:
        self.role["first init"].run("init")
        self.share_keys()
        with self.role["assembler"].serving("assemble"), self.role["archiver"].serving("archive"):
            self.pipeline()
        self.anchor()
        self.add_a_trail()
        self.check_without_an_index()
        self.role["index"].run("index")
        self.role["index"].run("index --rebuild")
        self.custody()
        self.copy_holds()
        # This time they have a past to take up, and new keys.
        (port,) = servers.free_ports(1)
        archiver = self.role["archiver"].having(SEALTRAIL_SERVICES_LISTEN=f"{HOST}:{port}")
        started = time.time()
        with self.role["assembler"].serving("assemble"), archiver.serving("archive"):
            self.role["reader"].run(f"send --trail {self.plain}", login_events(range(20, 25)))
            wait_for("the rest", lambda: self.role["verify"].archived(self.plain) == 25)
            # An archiver that cannot read the anchors counts from its own start.
            wait_for(
                "the anchors' ages", lambda: min(anchor_ages(port)) > time.time() - started + 1
            )
            self.revoke()
        self.expiry()
        self.anchor()
        self.read()
        self.analyse()
        self.role["verify"].run("verify --save heads.json")
        self.role["verify"].run("verify --since heads.json")
        self.role["verify"].run("verify --policy policy.toml")
        # The first public key knows of no revocation, so this finds it in the archive.
        self.role["verify"].run("verify --public-key auditor/signing-1.pub")

    def anchor(self) -> None:
        said = self.role["anchor"].run("anchor")
        require(said.count("has answered") == 2, said)
        (self.folder / "policy.toml").write_text(self.parties.policy())
        (self.folder / "tsa-root.pem").write_text(self.parties.root)

    def revoke(self) -> None:
        """Once the archiver has sealed a segment of each partition with the new key."""
        custodian = self.role["custodian"]

        def is_ready() -> bool:
            return "signed by an older key" not in custodian.run("keys revoke --reason x", code=2)

        wait_for("the new key's segments", is_ready)
        custodian.run("keys revoke --reason theft --yes")
        require(self.owner.versions("archive", f"{PREFIX}/_keys/retired-"), "no key is retired")
        self.share_keys()
        for prefix in ("_keys/revocation-", "_anchors/"):
            versions = self.owner.versions("archive", f"{PREFIX}/{prefix}")
            require(versions, f"there is nothing under {prefix}")
            for it in versions:
                where = {"Bucket": "archive", "Key": it["Key"], "VersionId": it["VersionId"]}
                lock = self.owner.client().get_object_retention(**where)["Retention"]
                require(lock["Mode"] == "COMPLIANCE", f"{it['Key']} has {lock}")

    def share_keys(self) -> None:
        for share in ("assembler", "archiver", "reader", "auditor"):
            self.role["custodian"].run(f"keys export --role {share} {share}")

    def subject_keys(self) -> int:
        return len(self.owner.versions("subjects", f"{PREFIX}/{self.cases}/tokens/"))

    def pipeline(self) -> None:
        sender, verify = self.role["reader"], self.role["verify"]
        sender.run(f"send --trail {self.plain}", login_events(range(10)))
        sender.run(f"send --trail {self.cases}", "".join(map(case_event, range(4))))
        wait_for("the subjects' keys", lambda: self.subject_keys() == 4)
        sender.run(f"send --trail {self.cases}", case_event(0, "destroy"))
        wait_for("an erasure by rule", lambda: self.subject_keys() == 3)
        wait_for("the cases", lambda: verify.archived(self.cases) == 5)
        wait_for("the logins", lambda: verify.archived(self.plain) == 10)

    def add_a_trail(self) -> None:
        with (self.folder / "sealtrail.toml").open("a") as settings:
            settings.write(f'[trails.{self.cases}2]\nprofile = "zgw"\nretention = "1d"\n')
            settings.write("partitions = 1\n")
        self.role["init"].run("init")

    def check_without_an_index(self) -> None:
        junk = f"{PREFIX}/{self.plain}/junk.parquet"
        version = self.owner.client().put_object(Bucket="archive", Key=junk, Body=b"junk")
        require("junk" in self.role["verify"].run("verify", code=1), "the junk is not named")
        self.role["custodian"].run(f"acknowledge --trail {self.plain} --reason known --yes")
        self.owner.client().delete_object(
            Bucket="archive", Key=junk, VersionId=version["VersionId"]
        )
        self.ask_the_server()

    def custody(self) -> None:
        run, cases = self.role["custodian"].run, f"--trail {self.cases}"
        run("doctor")
        run(f"import --trail {self.plain}", login_events(range(10, 15)))
        run(f"import --trail {self.plain} --missing", login_events(range(20)))
        run(f"import {cases}", case_event(4) + case_event(4, "destroy"))
        run(f"replay {cases}")
        run(f"hold place {cases} --subject {case_id(1)} --reason lawsuit")
        run(f"hold place {cases} --from 2020-01-01 --reason inquiry")
        run(f"hold resume {cases}")
        run(f"hold release {cases} hold-2 --reason closed --yes")
        require("lawsuit" in run(f"hold list {cases}"), "the hold is not listed")
        run(f"erase {cases} --subject {case_id(2)} --reason request --yes")
        require(self.subject_keys() == 2, "the subject's key is still there")
        until = datetime.now(UTC) + timedelta(days=3)
        run(f"expire {cases} --extend --until {until:%F} --yes")
        run("keys rotate")
        self.share_keys()

    def copy_holds(self) -> None:
        """Into a store of subject keys that lacks them, first with public keys as in the chart."""
        for it in self.owner.versions("subjects", f"{PREFIX}/{self.cases}/holds"):
            self.owner.client().delete_object(Bucket="subjects", Key=it["Key"])
        self.role["init"].having(SEALTRAIL_KEYS_DIR="auditor").run("init")
        require(self.owner.versions("subjects", f"{PREFIX}/{self.cases}/holds/"), "no hold copied")
        self.role["custodian"].run("init")

    def expiry(self) -> None:
        """Once with the index, and once without, which leaves the clearing to `index`."""
        custodian, brief = self.role["custodian"], f"--trail {self.brief}"
        for number, caller in enumerate([custodian, custodian.having(SEALTRAIL_INDEX_URL="other")]):
            custodian.run(f"import {brief}", login_events(range(number, number + 1)))
            self.role["index"].run("index")
            time.sleep(5)
            caller.run(f"expire {brief} --yes")
            self.role["index"].run("index")
            require(not self.role["reader"].rows(brief), "an expired row is still there")

    def read(self) -> None:
        reader = self.role["reader"]
        rows = reader.rows(f"--trail {self.plain} --reveal --reason check")
        require(len(rows) == 25 and "Person 24" in str(rows), rows)
        opened = reader.run(f"query --trail {self.cases} --reveal --reason check --format source")
        require([f"CASE-{it}" in opened for it in range(5)] == [0, 1, 0, 1, 0], opened)
        require(not reader.rows(f"--trail {self.cases} --subject {case_id(2)}"), "not erased")
        reader.run(f"prove --trail {self.plain} --id {rows[0]['id']}")
        reader.run(f"evidence --trail {self.plain} --reveal --reason check --out command.zip")
        self.ask_the_server()
        # A policy refuses a package that lacks the anchors.
        for package in ("command.zip", "server.zip"):
            self.role["verify"].run(f"verify --evidence {package} --policy policy.toml")
        reader.run(f"pseudonym --trail {self.cases} {case_id(1)}")

    def ask_the_server(self) -> None:
        reader, (port,) = self.role["reader"], servers.free_ports(1)
        first = reader.rows(f"--trail {self.plain} --limit 1")[0]["id"]

        def listens() -> bool:
            with socket.socket() as probe:
                return probe.connect_ex((HOST, port)) == 0

        def fetch(route: str, body: bytes | None = None) -> bytes:
            headers = {"Authorization": f"Bearer {TOKEN}", "Content-Type": "application/json"}
            request = urllib.request.Request(f"http://{HOST}:{port}{route}", body, headers)
            opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            with opener.open(request, timeout=60) as response:
                return bytes(response.read())

        with reader.serving(f"serve --listen {HOST}:{port}"):
            wait_for("the server", listens)
            for route in ("events", "histogram", "export"):
                fetch(f"/v1/{route}?trail={self.plain}")
            (self.folder / "server.zip").write_bytes(fetch(f"/v1/evidence?trail={self.plain}"))
            event = f"/v1/trails/{self.plain}/events/{first}"
            fetch(f"{event}/proof")
            require(b"Person 0" in fetch(f"{event}/reveal", b'{"reason": "check"}'), "not revealed")
            require(b"CASE-1" in fetch(f"/api/v1/zaken/{case_id(1)}/audittrail"), "no case")
            integrity = f"/v1/trails/{self.plain}/integrity"
            wait_for("the server's check", lambda: json.loads(fetch(integrity))["report"])

    def analyse(self) -> None:
        # `sql` reads a chain that has rested, to tell how far behind the index is.
        self.role["custodian"].run(f"import --trail {self.cases}2", case_event(0))
        login, view = self.logins["analyst"], self.plain.replace("-", "_")
        with duckdb.connect(config={"autoinstall_known_extensions": False}) as database:
            for extension in ("httpfs", "avro", "iceberg"):
                duckdb_extensions.import_extension(extension, con=database)
            database.execute(
                f"CREATE SECRET (TYPE s3, KEY_ID '{login.user}', SECRET '{login.secret}',"
                f" REGION '{REGION}', ENDPOINT '{urlsplit(login.endpoint).netloc}',"
                " URL_STYLE 'path', USE_SSL false)"
            )
            for option, table in (("", view), ("--iceberg", f"{view}_indexed")):
                script = self.role["analyst"].run(f"sql --engine duckdb {option}")
                database.execute(script)
                count = database.execute(f"SELECT count(DISTINCT id) FROM {table}").fetchall()
                require(count == [(25,)], f"{table} has {count}")


def anchor_ages(port: int) -> list[float]:
    """What an archiver says of the last round, and of each of the two parties."""
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(f"http://{HOST}:{port}/metrics", timeout=60) as response:
        text = response.read().decode()
    ages = re.findall(r"^sealtrail_anchor_age_seconds\S* (\S+)$", text, re.M)
    require(len(ages) == 3, text)
    return [float(age) for age in ages]


def start_kms(root: Path) -> Login:
    home, (port,) = root / "kms", servers.free_ports(1)
    home.mkdir()
    # `servers.down` knows a process by its folder among the arguments.
    (home / "moto_server").symlink_to(Path(sys.executable).with_name("moto_server"))
    command = [str(home / "moto_server")]
    servers.await_port(servers.spawn(home, [*command, "-H", HOST, "-p", str(port)]), home, port)
    login = Login(f"http://{HOST}:{port}")
    key = login.client("kms").create_key()["KeyMetadata"]["KeyId"]
    login.client("kms").create_alias(AliasName="alias/sealtrail", TargetKeyId=key)
    return login


def misdeeds(owner: Login) -> dict[str, tuple[str, dict[str, Any]]]:
    """Calls that a lock does not stop. Their object has none, so that only a policy can."""
    key = {"Bucket": "archive", "Key": f"{PREFIX}/_spare"}
    version = key | {"VersionId": owner.client().put_object(**key, Body=b"")["VersionId"]}

    def under(folder: str) -> dict[str, str]:
        key = {"Bucket": "archive", "Key": f"{PREFIX}/{folder}/spare"}
        return key | {"VersionId": owner.client().put_object(**key, Body=b"")["VersionId"]}

    rule = {"Status": "Enabled", "Filter": {"Prefix": "x"}, "Expiration": {"Days": 1}}
    return {
        "marker": ("delete_object", key),
        "removal": ("delete_object", version),
        "removal of a round": ("delete_object", under("_anchors")),
        "removal of a revocation": ("delete_object", under("_keys")),
        "release": ("put_object_legal_hold", version | {"LegalHold": {"Status": "OFF"}}),
        "overwrite": ("put_object", key | {"Body": b"other"}),
        "lifecycle": (
            "put_bucket_lifecycle_configuration",
            {"Bucket": "archive", "LifecycleConfiguration": {"Rules": [rule]}},
        ),
        "policy": ("delete_bucket_policy", {"Bucket": "archive"}),
    }


def let_through(login: Login, owner: Login) -> set[str]:
    codes = {}
    for name in misdeeds(owner):
        # One that succeeds can take the next one's version away.
        call, arguments = misdeeds(owner)[name]
        codes[name] = refusal(getattr(login.client(), call), **arguments)
    require(set(codes.values()) <= {None, "AccessDenied"}, codes)
    return {name for name, code in codes.items() if code is None}


def check_as_on_aws(binary: Path, root: Path, kafka: str, kms: Login) -> None:
    owner, rights = Login(servers.start_s3(root)), held_rights()
    gate = Gate(owner.endpoint, kms.endpoint, rights)
    logins = {role: Login(gate.open(role)) for role in rights}
    try:
        with outside_parties(root / "aws-parties") as parties:
            Work(binary, root / "aws", kafka, owner, logins, logins.__getitem__, parties).do()
    finally:
        for role, demand, cause in sorted(set(gate.refused)):
            print(f"{role} was refused {demand.action} on {demand.resource()}: {cause}")
    spare = {role: own - gate.needed[role] for role, own in documented_rights().items()}
    for role, own in spare.items():
        for right in sorted(own):
            print(f"{role} never needed {right.action} on {right.place}")
    require(not gate.refused, "the rights are not enough")
    require(not any(spare.values()), "the rights are more than enough")

    actions = [*BUCKET_ACTIONS.values(), *OBJECT_ACTIONS.values(), "DeleteObjectVersion"]
    rights["anyone"] = rights["custodian"] = {Right("archive", action) for action in actions}
    passed = let_through(Login(gate.open("anyone")), owner)
    require(not passed, f"the bucket policy lets through {passed}")
    passed = let_through(logins["custodian"], owner)
    require(passed == {"removal", "release"}, f"the bucket policy lets the custodian do {passed}")
    print(f"As on AWS: {sum(map(len, documented_rights().values()))} rights, each needed.")


def minio_policy(rights: set[Right]) -> dict[str, object]:
    """A role's row, changed as the manual says for MinIO."""
    names = {"GetObjectVersion": "GetObject", "DeleteObjectVersion": "DeleteObject"}
    statements = [
        {"Effect": "Allow", "Action": f"s3:{names.get(it.action, it.action)}"}
        | {"Resource": it.resource()}
        for it in sorted(rights)
        if it.place != "kms"
    ]
    return {"Version": "2012-10-17", "Statement": statements}


def check_on_minio(binary: Path, root: Path, kafka: str, kms: Login) -> None:
    minio = Minio(root, "store")

    def add_policy(name: str, policy: object) -> str:
        (minio.home / "policy.json").write_text(json.dumps(policy))
        minio.mc("admin", "policy", "create", minio.name, name, "policy.json")
        return name

    def add_user(role: str, *policies: str) -> Login:
        login = Login(minio.root.endpoint, role.replace(" ", "-"), "made-up-secret")
        minio.mc("admin", "user", "add", minio.name, login.user, login.secret)
        minio.mc("admin", "policy", "attach", minio.name, *policies, "--user", login.user)
        return login

    guard = add_policy("guard", documented_policy("MinIO"))
    logins = {
        role: add_user(role, guard, add_policy(role.replace(" ", "-"), minio_policy(rights)))
        for role, rights in held_rights().items()
    }
    with outside_parties(root / "minio-parties") as parties:
        Work(binary, root / "minio", kafka, minio.root, logins, lambda _: kms, parties).do()
    for login, expected in (
        (logins["reader"], set()),
        (logins["anchor"], set()),
        (logins["archiver"], {"overwrite"}),
        (logins["custodian"], {"overwrite", "removal", "release"}),
        (add_user("anyone", guard, "readwrite"), {"overwrite", "removal", "release"}),
    ):
        passed = let_through(login, minio.root)
        require(passed == expected, f"MinIO lets {login.user} do {passed}, not {expected}")
    print("On MinIO: each role did its job, and the guard held.")


def check_lifecycle() -> None:
    """The manual's rules move nothing but a trail's segments."""
    rules = json.loads(section("Cold storage").split("```")[1].split("'")[1])["Rules"]
    prefixes = {rule["Filter"]["And"]["Prefix"] for rule in rules}
    require(prefixes == {"PREFIX/TRAIL/"}, f"{prefixes} may take in _anchors/")


def main() -> None:
    check_lifecycle()
    (binary,) = (Path(it).resolve() for it in sys.argv[1:])
    with scratch() as root:
        kafka, kms = start_kafka(root), start_kms(root)
        check_as_on_aws(binary, root, kafka, kms)
        check_on_minio(binary, root, kafka, kms)


if __name__ == "__main__":
    main()
