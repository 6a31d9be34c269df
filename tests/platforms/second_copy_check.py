"""Follows docs/second-copy.md on two MinIO servers, of which the first is then lost.

The page's shell blocks run as they stand. Usage: second_copy_check.py BINARY
"""

import json
import shutil
import sys
import time
from collections import Counter
from datetime import UTC, datetime, timedelta
from pathlib import Path

from confluent_kafka.admin import AdminClient
from s3_sites import (
    PROGRAMS,
    REGION,
    ROOT,
    Caller,
    Minio,
    case_event,
    case_id,
    finish,
    login_events,
    refusal,
    require,
    scratch,
    start_kafka,
    wait_for,
)

import servers  # isort: skip

MANUAL = (ROOT / "docs/second-copy.md").read_text()
INDEX = {"SEALTRAIL_INDEX_URL": "s3://audit-index/prod"}
HELD, ERASED, RETURNED, DESTROYED, ERASED_LATE, NEW, UNARCHIVED = range(7)


class Drill:
    """Two sites, a Kafka that outlives the first, and the events that have been sent."""

    def __init__(self, binary: Path, root: Path, kafka: str, name: str) -> None:
        self.kafka, self.access = kafka, f"{name}-access"
        self.logins, self.cases, self.brief = (f"{name}-{it}" for it in "abc")
        self.first, self.second = Minio(root, "first"), Minio(root, "second")
        self.sent_logins = 0
        self.sent_cases: list[str] = []
        (root / "bin").mkdir()
        (root / "bin/sealtrail").symlink_to(binary)
        tools = {"PATH": f"{root / 'bin'}:{PROGRAMS}:/usr/bin:/bin"}
        tools["RCLONE_CONFIG"] = str(root / "rclone.conf")
        for server in (self.first, self.second):
            tools |= server.variables()
            with (root / "rclone.conf").open("a") as remotes:
                remotes.write(
                    f"[{server.name}]\ntype = s3\nprovider = Minio\nregion = {REGION}\n"
                    f"endpoint = {server.root.endpoint}\naccess_key_id = {server.root.user}\n"
                    f"secret_access_key = {server.root.secret}\n"
                )
        self.here, self.there = (
            Caller(binary, root / f"at-{server.name}", tools | server.root.variables())
            for server in (self.first, self.second)
        )
        self.here = self.here.having(**INDEX)
        for site in (self.here, self.there):
            site.folder.mkdir()
            (site.folder / "sealtrail.toml").write_text(f"""
                kafka."bootstrap.servers" = "{kafka}"
                services.group = "{name}"
                archive = {{ url = "s3://audit/prod", lock = "compliance", max_age = "1s" }}
                keys = {{ dir = "keys", subjects = "s3://audit-subjects/prod" }}
                [trails]
                {self.logins} = {{ profile = "bankid", retention = "1d", partitions = 2 }}
                {self.brief} = {{ profile = "bankid", retention = "1s", partitions = 1 }}
                [trails.{self.cases}]
                profile = "zgw"
                retention = "1d"
                partitions = 1
                erase_delay = "1s"
                """)

    def follow(self, heading: str, site: Caller, code: int = 0) -> str:
        script = MANUAL.split(f"# {heading}\n")[1].split("```sh\n")[1].split("```")[0]
        return finish(["bash", "-ec", script], site.env(), site.folder, code=code)

    def send(self, *cases: str) -> None:
        """Sends ten logins, and these events."""
        numbers = range(self.sent_logins, self.sent_logins + 10)
        self.there.run(f"send --trail {self.logins}", login_events(numbers))
        self.sent_logins += 10
        if cases:
            self.there.run(f"send --trail {self.cases}", "".join(cases))
            self.sent_cases += cases

    def settle(self, site: Caller) -> None:
        wait_for("the logins", lambda: site.archived(self.logins) >= self.sent_logins)
        wait_for("the cases", lambda: site.archived(self.cases) >= len(self.sent_cases))

    def erase(self, site: Caller, case: int) -> None:
        site.run(f"erase --trail {self.cases} --subject {case_id(case)} --reason request --yes")

    def subject_keys(self, server: Minio) -> dict[str, bytes]:
        client = server.root.client()
        return {
            it["Key"]: client.get_object(Bucket="audit-subjects", Key=it["Key"])["Body"].read()
            for it in server.root.versions("audit-subjects", "prod/")
        }

    def copy_subject_keys(self) -> None:
        # The page's times are whole seconds.
        time.sleep(1.1)
        self.follow("Copying the subject keys", self.there)
        require(self.subject_keys(self.first) == self.subject_keys(self.second), "the keys differ")

    def locks(self, server: Minio, bucket: str = "audit") -> dict[str, list[object]]:
        """Each object's lock and legal hold."""
        names = ("ObjectLockMode", "ObjectLockRetainUntilDate", "ObjectLockLegalHoldStatus")
        client, found = server.root.client(), {}
        for it in server.root.versions(bucket):
            head = client.head_object(Bucket=bucket, Key=it["Key"], VersionId=it["VersionId"])
            found[it["Key"]] = [head.get(name) for name in names]
        return found

    def await_replication(self) -> None:
        wait_for("replication", lambda: self.locks(self.first) == self.locks(self.second))

    def stop_replication(self) -> None:
        self.first.mc("replicate", "rm", "--all", "--force", "first/audit")

    def keep_a_copy(self) -> None:
        """Ordinary days, after which the copy has all that the first site has."""
        here, cases = self.here, f"--trail {self.cases}"
        here.run("init")
        here.run(f"import --trail {self.brief}", login_events(range(3)))
        self.follow("Setting it up", here)
        with here.serving("assemble", "archive"):
            self.send(*map(case_event, (HELD, ERASED, RETURNED, DESTROYED, ERASED_LATE)))
            self.settle(here)
            self.copy_subject_keys()
            before = self.subject_keys(self.second)
            self.erase(here, ERASED)
            self.erase(here, RETURNED)
            here.run("keys rotate")
            # Its new key has the old one's name and size.
            self.send(case_event(RETURNED))
            self.settle(here)
        self.await_replication()
        here.run(f"hold place {cases} --subject {case_id(HELD)} --reason lawsuit")
        # MinIO takes a replica's lock away as it passes a legal hold on. An extension renews it.
        wait_for("a hold", lambda: [None, None, "ON"] in self.locks(self.second).values())
        shutil.copy(here.folder / "keys/signing-1.pub", self.there.folder)
        require("weaker" in self.follow("Verifying there", self.there, code=1), "it did not show")
        here.run(f"expire {cases} --extend --until {in_days(3)} --yes")
        self.await_replication()
        stored = self.locks(self.second).keys()
        here.run(f"expire --trail {self.brief} --yes")
        here.run("index")
        here.run("verify --save heads.json")
        self.await_replication()
        locks = self.locks(self.second)
        require(stored - locks.keys(), "no expired segment has left the copy")
        require(any(hold == "ON" for *_, hold in locks.values()), "the copy has no legal hold")
        segment = self.second.root.versions("audit", f"prod/{self.logins}/")[-1]
        version = {"Bucket": "audit", "Key": segment["Key"], "VersionId": segment["VersionId"]}
        require(refusal(self.second.root.client().delete_object, **version), "it is not locked")

        self.copy_subject_keys()
        left = b"".join(self.subject_keys(self.second).values())
        gone = [key for path, key in before.items() if "/names/" in path and key not in left]
        require(len(gone) == 2, f"{len(gone)} of two erased keys have left the copy")
        shutil.copy(here.folder / "heads.json", self.there.folder)
        self.follow("Verifying there", self.there)

    def lose_the_first(self) -> None:
        # The keyring gets to the second site, and the record of its rotation does not.
        self.here.run("keys rotate")
        shutil.copytree(self.here.folder / "keys", self.there.folder / "keys")
        self.here.run("verify --save heads.json")
        shutil.copy(self.here.folder / "heads.json", self.there.folder)
        with self.here.serving("assemble"):
            known = len(self.subject_keys(self.first))
            self.send(case_event(UNARCHIVED))
            wait_for("a key that stays behind", lambda: len(self.subject_keys(self.first)) > known)
        self.send(case_event(DESTROYED, "destroy"))
        # A store that comes back empty must not pass for one in which all has been erased.
        copied = self.subject_keys(self.second)
        self.first.mc("rm", "--recursive", "--force", "first/audit-subjects")
        self.follow("Copying the subject keys", self.there, code=1)
        require(self.subject_keys(self.second) == copied, "the copy has been emptied too")
        servers.stop(self.first.home)
        shutil.rmtree(self.here.folder)

    def carry_on(self, site: Caller, bucket: str) -> None:
        admin, topic = (
            AdminClient({"bootstrap.servers": self.kafka}),
            f"audit.canonical.{self.cases}",
        )
        admin.delete_topics([topic])[topic].result()
        wait_for("the topic to go", lambda: topic not in admin.list_topics(timeout=30).topics)
        site = site.having(**INDEX)
        site.run("init")
        with site.serving("assemble", "archive"):
            self.send(case_event(HELD), case_event(NEW))
            self.settle(site)
            subject = f"--trail {self.cases} --subject {case_id(DESTROYED)}"
            wait_for("the erasure by rule", lambda: not site.rows(subject))
        late = f"--trail {self.cases} --subject {case_id(ERASED_LATE)}"
        require(site.rows(late), "an erasure that the copy missed is in force all the same")
        self.erase(site, ERASED_LATE)
        site.run("index")
        site.run("verify")
        site.run("doctor")

        rows = site.rows(f"--trail {self.logins} --reveal --reason drill")
        expected = Counter(f"_r{number}" for number in range(self.sent_logins))
        require(Counter(row["correlationID"] for row in rows) == expected, "logins lost or doubled")
        require(all("Person" in str(row["secure"]) for row in rows), "a login does not open")
        sent = [json.loads(event) for event in self.sent_cases]
        ids = Counter(row["id"] for row in site.rows(f"--trail {self.cases}"))
        require(ids == Counter(event["uuid"] for event in sent), "cases lost or doubled")
        opened = site.run(f"query --trail {self.cases} --reveal --reason drill --format source")
        readable = {json.loads(line)["uuid"] for line in opened.splitlines()}
        erased = [f"CASE-{case}" for case in (ERASED, DESTROYED, ERASED_LATE)]
        kept = {event["uuid"] for event in sent if event["resourceWeergave"] not in erased}
        require(readable == kept - {sent[RETURNED]["uuid"]}, f"these cases open:\n{opened}")
        require(not site.rows(f"--trail {self.brief}"), "expired rows have come back")
        held = f"erase --trail {self.cases} --subject {case_id(HELD)} --reason request --yes"
        require("hold-1" in site.run(held, code=2), "the hold is not what stops this erasure")
        holds = [hold for *_, hold in self.locks(self.second, bucket).values()]
        require("ON" in holds, "no segment has a legal hold")


def in_days(days: int) -> str:
    return f"{datetime.now(UTC) + timedelta(days=days):%F}"


def with_a_tail_cut_off(drill: Drill) -> None:
    drill.keep_a_copy()
    drill.stop_replication()
    with drill.here.serving("assemble", "archive"):
        drill.send(case_event(NEW))
        drill.settle(drill.here)
    drill.erase(drill.here, ERASED_LATE)
    drill.lose_the_first()
    drill.there.run("verify")
    drill.follow("Verifying there", drill.there, code=1)
    drill.carry_on(drill.there, "audit")


def with_a_hole_and_rows_ahead_of_their_keys(drill: Drill) -> None:
    drill.keep_a_copy()
    with drill.here.serving("assemble", "archive"):
        drill.send(case_event(NEW))
        drill.settle(drill.here)
        drill.await_replication()
        drill.stop_replication()
        for _ in range(2):
            drill.send(case_event(HELD))
            drill.settle(drill.here)
    drill.erase(drill.here, ERASED_LATE)
    # The chain's last segment overtakes the one before it.
    locks = drill.locks(drill.first)
    last = max(key for key in locks if key.startswith(f"prod/{drill.cases}/") and "/p0-" in key)
    drill.second.root.client().put_object(
        Bucket="audit",
        Key=last,
        Body=drill.first.root.client().get_object(Bucket="audit", Key=last)["Body"].read(),
        ObjectLockMode=locks[last][0],
        ObjectLockRetainUntilDate=locks[last][1],
    )
    drill.lose_the_first()
    require("missing" in drill.there.run("verify", code=1), "the hole is not named")
    trails = " ".join([drill.logins, drill.cases, drill.brief, drill.access])
    drill.follow("Cutting the copy back", drill.there.having(TRAILS=trails, UNTIL=in_days(4)))
    drill.carry_on(drill.there.having(SEALTRAIL_ARCHIVE_URL="s3://audit-2/prod"), "audit-2")


LOSSES = {"tail": with_a_tail_cut_off, "hole": with_a_hole_and_rows_ahead_of_their_keys}


def main() -> None:
    (binary,) = (Path(it).resolve() for it in sys.argv[1:])
    with scratch() as root:
        kafka = start_kafka(root)
        for name, loss in LOSSES.items():
            with scratch() as sites:
                loss(Drill(binary, sites, kafka, name))
            print(f"Carried on {loss.__name__.replace('_', ' ')}: each event once.")


if __name__ == "__main__":
    main()
