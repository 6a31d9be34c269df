"""Follows docs/second-copy.md on two MinIO servers, of which the first is then lost.

The page's shell blocks run as they stand. Usage: second_copy_check.py BINARY [DRILL...]
"""

import json
import re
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
HELD_LATE, ERASED_UNARCHIVED, INSEPARABLE = range(7, 10)

# The page's blocks, each by words that only it has.
SET_UP, SYNC, VERIFY = "mc replicate add", "second-copy/sync", "--public-key"
PLAN_CUT, CUT = "cut_back.py second:audit/prod second:audit-subjects/prod\n", "--into"
HOLD_ALL, ERASE_AGAIN = "--reason failover", "erase_again.py"


def block(words: str) -> str:
    (script,) = (it for it in re.findall(r"```sh\n(.*?)```", MANUAL, re.DOTALL) if words in it)
    return str(script)


def follow(words: str, site: Caller, code: int = 0) -> str:
    return finish(["bash", "-ec", block(words)], site.env(), site.folder, code=code)


def now() -> str:
    return datetime.now(UTC).isoformat()


class Drill:
    """Two sites, a Kafka that outlives the first, and the events that have been sent."""

    def __init__(self, binary: Path, root: Path, kafka: str, name: str) -> None:
        self.root, self.kafka = root, kafka
        self.logins, self.cases, self.brief, self.other = (f"{name}-{it}" for it in "abcd")
        self.first, self.second = Minio(root, "first"), Minio(root, "second")
        self.sent_logins = 0
        self.sent_cases: list[str] = []
        self.erasures: list[tuple[int, str]] = []
        self.to_be_erased: set[str] = set()
        self.lost = ""
        (root / "bin").mkdir()
        (root / "bin/python3").symlink_to(sys.executable)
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
            (site.folder / "examples").symlink_to(ROOT / "examples")
            (site.folder / "sealtrail.toml").write_text(f"""
                kafka."bootstrap.servers" = "{kafka}"
                services.group = "{name}"
                archive = {{ url = "s3://audit/prod", lock = "compliance", max_age = "1s" }}
                keys = {{ dir = "keys", subjects = "s3://audit-subjects/prod" }}
                [trails]
                {self.logins} = {{ profile = "bankid", retention = "1d", partitions = 2 }}
                {self.brief} = {{ profile = "bankid", retention = "1s", partitions = 1 }}
                """)

    def add_erasable(self, trail: str, retention: str = "1d") -> None:
        for site in (self.here, self.there):
            with (site.folder / "sealtrail.toml").open("a") as settings:
                settings.write(f"""
                    [trails.{trail}]
                    profile = "zgw"
                    retention = "{retention}"
                    partitions = 1
                    erase_delay = "1s"
                    """)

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

    def subject(self, case: int) -> str:
        return f"--trail {self.cases} --subject {case_id(case)}"

    def events_of(self, case: int) -> set[str]:
        return {json.loads(it)["uuid"] for it in self.sent_cases if case_id(case) in it}

    def erase(self, case: int) -> None:
        self.here.run(f"erase {self.subject(case)} --reason request --yes")
        self.erasures.append((case, now()))
        self.to_be_erased |= self.events_of(case)

    def erase_again(self, site: Caller, undecided: int | None = None) -> None:
        for case, erased in self.erasures:
            values = {"TRAIL": self.cases, "SUBJECT": case_id(case), "ERASED": erased}
            code = int(case == undecided)
            said = follow(ERASE_AGAIN, site.having(**values, LOST=self.lost), code)
            require(not code or all(it in said for it in self.events_of(case)), said)

    def assemble_unarchived(self, case: int) -> None:
        with self.here.serving("assemble"):
            self.send(case_event(case))
            plan = f"erase {self.subject(case)} --reason request"
            wait_for("its key", lambda: "Destroy" in self.here.run(plan, code=2))

    def subject_keys(self, server: Minio) -> dict[str, bytes]:
        client = server.root.client()
        return {
            it["Key"]: client.get_object(Bucket="audit-subjects", Key=it["Key"])["Body"].read()
            for it in server.root.versions("audit-subjects", "prod/")
        }

    def copy_subject_keys(self) -> None:
        # The page's times are whole seconds.
        time.sleep(1.1)
        follow(SYNC, self.there)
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

    def overtake(self, key: str) -> None:
        """One object reaches the copy after the replication has stopped."""
        stored = self.first.root.client().get_object(Bucket="audit", Key=key)
        lock = {it: stored[it] for it in ("ObjectLockMode", "ObjectLockRetainUntilDate")}
        self.second.root.client().put_object(
            Bucket="audit", Key=key, Body=stored["Body"].read(), **lock
        )

    def keep_a_copy(self) -> None:
        """Ordinary days, after which the copy has all that the first site has."""
        here, cases = self.here, f"--trail {self.cases}"
        self.add_erasable(self.cases)
        here.run("init")
        here.run(f"import --trail {self.brief}", login_events(range(3)))
        follow(SET_UP, here)
        with here.serving("assemble", "archive"):
            self.send(*map(case_event, (HELD, ERASED, RETURNED, DESTROYED, ERASED_LATE)))
            self.settle(here)
            self.copy_subject_keys()
            before = self.subject_keys(self.second)
            # It happens before the erasure, and is sent after it.
            late = case_event(RETURNED)
            self.erase(ERASED)
            self.erase(RETURNED)
            here.run("keys rotate")
            # Its new key has the old one's name and size.
            self.send(late)
            self.settle(here)
        self.await_replication()
        here.run(f"hold place {cases} --subject {case_id(HELD)} --reason lawsuit")
        # MinIO takes a replica's lock away as it passes a legal hold on. An extension renews it.
        wait_for("a hold", lambda: [None, None, "ON"] in self.locks(self.second).values())
        shutil.copy(here.folder / "keys/signing-1.pub", self.there.folder)
        require("weaker" in follow(VERIFY, self.there, code=1), "it did not show")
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

        self.assemble_unarchived(ERASED_UNARCHIVED)
        self.erase(ERASED_UNARCHIVED)
        self.await_replication()
        self.copy_subject_keys()
        left = b"".join(self.subject_keys(self.second).values())
        gone = [key for path, key in before.items() if "/names/" in path and key[:32] not in left]
        require(len(gone) == 2, f"{len(gone)} of two erased keys have left the copy")
        shutil.copy(here.folder / "heads.json", self.there.folder)
        follow(VERIFY, self.there)

    def act_after_the_last_sync(self) -> None:
        """The first site's services must be running."""
        self.send(case_event(NEW), case_event(HELD_LATE), case_event(INSEPARABLE))
        self.settle(self.here)
        self.here.run(f"hold place {self.subject(HELD_LATE)} --reason appeal")
        self.erase(ERASED_LATE)
        self.erase(INSEPARABLE)
        self.send(*map(case_event, (ERASED_LATE, INSEPARABLE)), case_event(HELD_LATE, "destroy"))
        self.settle(self.here)

    def lose_the_first(self) -> None:
        # The keyring gets to the second site, and the record of its rotation does not.
        self.here.run("keys rotate")
        shutil.copytree(self.here.folder / "keys", self.there.folder / "keys")
        self.here.run("verify --save heads.json")
        shutil.copy(self.here.folder / "heads.json", self.there.folder)
        self.assemble_unarchived(UNARCHIVED)
        self.send(case_event(DESTROYED, "destroy"))
        # A store that comes back empty must not pass for one in which all has been erased.
        copied = self.subject_keys(self.second)
        self.first.mc("rm", "--recursive", "--force", "first/audit-subjects")
        follow(SYNC, self.there, code=1)
        require(self.subject_keys(self.second) == copied, "the copy has been emptied too")
        servers.stop(self.first.home)
        shutil.rmtree(self.here.folder)
        self.lost = now()

    def cut_back(self) -> Caller:
        follow(CUT, self.there.having(UNTIL=in_days(5)))
        return self.there.having(SEALTRAIL_ARCHIVE_URL="s3://audit-2/prod")

    def holds(self, site: Caller, reason: str) -> list[str]:
        lines = site.run(f"hold list --trail {self.cases}").splitlines()
        return [line.split()[0] for line in lines if line.endswith(reason)]

    def release(self, site: Caller, names: list[str]) -> None:
        for name in names:
            site.run(f"hold release --trail {self.cases} {name} --reason done --yes")

    def carry_on(self, site: Caller) -> None:
        """Steps 4 to 9."""
        admin, topic = (
            AdminClient({"bootstrap.servers": self.kafka}),
            f"audit.canonical.{self.cases}",
        )
        admin.delete_topics([topic])[topic].result()
        wait_for("the topic to go", lambda: topic not in admin.list_topics(timeout=30).topics)
        site = site.having(**INDEX)
        site.run("init")
        # Where this hold's row has arrived, its subject's key has not.
        self.release(site, self.holds(site, "appeal"))
        hold = f"hold place {self.subject(HELD_LATE)} --reason appeal"
        require("no archived rows" in site.run(hold, code=2), "its key has arrived")
        self.erase_again(site)
        follow(HOLD_ALL, site.having(TRAIL=self.cases))
        with site.serving("assemble", "archive"):
            self.send(case_event(HELD), case_event(NEW))
            self.settle(site)
            # Time for the rule to act, were it free to.
            time.sleep(5)
            site.run(hold)
            self.release(site, self.holds(site, "failover"))
            wait_for("the erasure by rule", lambda: not site.rows(self.subject(DESTROYED)))
        self.erase_again(site, undecided=INSEPARABLE)
        site.run("index")
        site.run("verify")
        site.run("doctor")
        self.require_each_event_once(site)

    def require_each_event_once(self, site: Caller) -> None:
        rows = site.rows(f"--trail {self.logins} --reveal --reason drill")
        expected = Counter(f"_r{number}" for number in range(self.sent_logins))
        require(Counter(row["correlationID"] for row in rows) == expected, "logins lost or doubled")
        require(all("Person" in str(row["secure"]) for row in rows), "a login does not open")
        sent = [json.loads(event) for event in self.sent_cases]
        ids = Counter(row["id"] for row in site.rows(f"--trail {self.cases}"))
        require(ids == Counter(event["uuid"] for event in sent), "cases lost or doubled")
        opened = site.run(f"query --trail {self.cases} --reveal --reason drill --format source")
        readable = {json.loads(line)["uuid"] for line in opened.splitlines()}
        erased = (self.to_be_erased | self.events_of(DESTROYED)) - self.events_of(INSEPARABLE)
        names = {event["uuid"]: event["resourceWeergave"] for event in sent}
        lost = [names[it] for it in names.keys() - erased - readable]
        back = [names[it] for it in erased & readable]
        require(not lost and not back, f"wrongly erased: {lost}; wrongly readable: {back}")
        require(not site.rows(f"--trail {self.brief}"), "expired rows have come back")
        for case, reason in ((HELD, "lawsuit"), (HELD_LATE, "appeal")):
            said = site.run(f"erase {self.subject(case)} --reason request --yes", code=2)
            require(self.holds(site, reason)[0] in said, "the hold is not what stops this erasure")

    def copy_again(self, site: Caller, bucket: str) -> None:
        """The second site becomes the first, and a third server its copy."""
        require(
            "ON" in [it[-1] for it in self.locks(self.second, bucket).values()], "no legal hold"
        )
        third = Minio(self.root, "third")
        shifted = site.having(
            MC_HOST_first=self.second.variables()["MC_HOST_second"],
            MC_HOST_second=third.variables()["MC_HOST_third"],
        )
        script = block(SET_UP).replace("first/audit", f"first/{bucket}")
        finish(["bash", "-ec", script], shifted.env(), site.folder)
        wait_for(
            "the new copy",
            lambda: self.locks(third).keys() == self.locks(self.second, bucket).keys(),
            60,
        )
        copy = self.there.having(**third.root.variables())
        copy.run("verify --public-key signing-1.pub")


def in_days(days: int) -> str:
    return f"{datetime.now(UTC) + timedelta(days=days):%F}"


def with_a_tail_cut_off(drill: Drill) -> None:
    drill.keep_a_copy()
    drill.stop_replication()
    with drill.here.serving("assemble", "archive"):
        drill.act_after_the_last_sync()
    drill.lose_the_first()
    require("Nothing needs" in follow(PLAN_CUT, drill.there), "a tail is no reason to cut")
    drill.there.run("verify")
    follow(VERIFY, drill.there, code=1)
    drill.carry_on(drill.there)
    drill.copy_again(drill.there, "audit")


def with_a_hole_and_rows_ahead_of_their_keys(drill: Drill) -> None:
    drill.keep_a_copy()
    with drill.here.serving("assemble", "archive"):
        drill.act_after_the_last_sync()
        # An extension renews the locks that the legal hold took from the replicas.
        drill.here.run(f"expire --trail {drill.cases} --extend --until {in_days(4)} --yes")
        drill.await_replication()
        drill.stop_replication()
        for _ in range(2):
            drill.send(case_event(HELD))
            drill.settle(drill.here)
    # The chain's last segment overtakes the one before it.
    locks = drill.locks(drill.first)
    last = max(key for key in locks if key.startswith(f"prod/{drill.cases}/") and "/p0-" in key)
    drill.overtake(last)
    drill.lose_the_first()
    require("missing" in drill.there.run("verify", code=1), "the hole is not named")
    site = drill.cut_back()
    drill.carry_on(site)
    drill.copy_again(site, "audit-2")


def with_an_expiry_after_the_last_sync(drill: Drill) -> None:
    here, trails = drill.here, (drill.brief, drill.other)
    drill.add_erasable(drill.cases)
    drill.add_erasable(drill.other, retention="1s")
    here.run("init")
    follow(SET_UP, here)
    files = dict(zip(trails, (login_events(range(3)), case_event(NEW)), strict=True))
    with here.serving("assemble", "archive"):
        for trail, events in files.items():
            here.run(f"import --trail {trail}", events)
        # One chain expires up to a segment that is kept for longer, and the others to their ends.
        settings = (here.folder / "sealtrail.toml").read_text()
        (here.folder / "longer.toml").write_text(settings.replace('"1s", part', '"1d", part'))
        longer = here.having(SEALTRAIL_CONFIG="longer.toml")
        longer.run(f"import --trail {drill.brief}", login_events(range(3, 4)))
        here.run(f"send --trail {drill.other}", case_event(HELD))
        wait_for("the cases", lambda: here.archived(drill.other) == 2)
        drill.await_replication()
        drill.copy_subject_keys()
        drill.send(case_event(NEW))
        drill.settle(here)
    time.sleep(2)
    for trail in trails:
        require("Removed" in here.run(f"expire --trail {trail} --yes"), "nothing has expired")
    drill.await_replication()
    drill.stop_replication()
    shutil.copytree(here.folder / "keys", drill.there.folder / "keys")
    drill.there.run("verify")

    short = block(CUT).replace("--into", "--raw-hours 0 --into").replace("audit-2", "audit-3")
    late = drill.there.having(UNTIL=in_days(5))
    said = finish(["bash", "-ec", short], late.env(), late.folder, code=1)
    require("no longer" in said and not drill.second.root.versions("audit-3"), said)

    site = drill.cut_back()
    require(site.archived(drill.cases) == 0, "a row without its key has stayed")
    for trail, events in files.items():
        site.run(f"import --trail {trail}", events)
    rows = [len(site.rows(f"--trail {trail}")) for trail in trails]
    require(rows == [1, 0], f"{rows} rows, where only the unexpired one should be")
    with site.serving("archive"):
        drill.settle(site)
    site.run("verify")


def with_no_erasable_trail(drill: Drill) -> None:
    here = drill.here
    here.run("init")
    follow(SET_UP, here)
    follow(SYNC, drill.there)
    with here.serving("assemble", "archive"):
        drill.send()
        drill.settle(here)
    drill.await_replication()
    drill.stop_replication()
    shutil.copytree(here.folder / "keys", drill.there.folder / "keys")
    # Each chain's next segment is lost, and the one after it arrives.
    with here.serving("assemble", "archive"):
        for _ in range(2):
            known = drill.locks(drill.first)
            drill.send()
            drill.settle(here)
    for key in drill.locks(drill.first).keys() - known.keys():
        if key.startswith(f"prod/{drill.logins}/"):
            drill.overtake(key)
    require("missing" in drill.there.run("verify", code=1), "the hole is not named")
    site = drill.cut_back()
    with site.serving("archive"):
        drill.settle(site)
    site.run("verify")


def with_keys_lost_at_the_first_site(drill: Drill) -> None:
    site = drill.there.having(MAX_DELETE="10")
    for trail in (drill.cases, drill.other):
        drill.add_erasable(trail)
    drill.here.run("init")
    follow(SET_UP, drill.here)
    drill.here.run(f"import --trail {drill.cases}", "".join(map(case_event, range(13))))
    drill.here.run(f"import --trail {drill.other}", case_event(NEW))
    drill.copy_subject_keys()
    copied, client = drill.subject_keys(drill.second), drill.first.root.client()
    # All of a small trail, and then many keys of a trail that still has its epoch.
    for prefix, why in ((f"{drill.other}/", "epoch"), (f"{drill.cases}/tokens/", "MAX_DELETE")):
        drill.first.mc("rm", "--recursive", "--force", f"first/audit-subjects/prod/{prefix}")
        for _ in range(3):
            require(why in follow(SYNC, site, code=1), f"it does not name {why}")
            require(drill.subject_keys(drill.second) == copied, "the copy has lost keys")
        for key in copied:
            client.put_object(Bucket="audit-subjects", Key=key, Body=copied[key])
        drill.copy_subject_keys()


DRILLS = {
    "keys": with_keys_lost_at_the_first_site,
    "plain": with_no_erasable_trail,
    "expiry": with_an_expiry_after_the_last_sync,
    "tail": with_a_tail_cut_off,
    "hole": with_a_hole_and_rows_ahead_of_their_keys,
}


def main() -> None:
    binary = Path(sys.argv[1]).resolve()
    with scratch() as root:
        kafka = start_kafka(root)
        for name in sys.argv[2:] or DRILLS:
            with scratch() as sites:
                DRILLS[name](Drill(binary, sites, kafka, name))
            print(f"The page holds {DRILLS[name].__name__.replace('_', ' ')}.", flush=True)


if __name__ == "__main__":
    main()
