"""The judge. DuckDB, boto3 and kcat read the outcome; Sealtrail only has to agree."""

import json
import subprocess
from collections import Counter
from dataclasses import dataclass
from typing import Any

from deployment import BUCKET, CANONICAL_TOPIC, RAW_TOPIC, TRAIL, Deployment
from load import MARKER

SEGMENTS = f"'s3://{BUCKET}/campaign/{TRAIL}/**/*.parquet'"
FATES = ["archived", "rejected", "filtered", "duplicate"]


@dataclass
class Verdict:
    lost: int
    doubled: int
    leaked: int
    segments: int
    second_versions: int
    account: dict[str, int]
    problems: list[str]

    @property
    def clean(self) -> bool:
        return not (
            self.lost or self.doubled or self.leaked or self.second_versions or self.problems
        )


def sql(deployment: Deployment, query: str) -> list[int]:
    return list(deployment.cluster.peer("sql", query)[0])


def accounted(deployment: Deployment) -> int:
    """How many raw messages the seals account for. This only tells when to stop waiting."""
    counts = " + ".join(f"(summary->>'$.counts.{fate}')::BIGINT" for fate in FATES)
    query = f"""SELECT coalesce(sum({counts}), 0) FROM (
        SELECT split_part(decode(value), chr(10), 2) AS summary
        FROM parquet_kv_metadata({SEGMENTS}) WHERE key = 'sealtrail')"""
    return sql(deployment, query)[0] if versions(deployment) else 0


def versions(deployment: Deployment) -> Counter[str]:
    """How many versions each key has. A delete marker counts as one more."""
    found: Counter[str] = Counter()
    request: dict[str, Any] = {"Bucket": BUCKET}
    while True:
        [page] = deployment.cluster.peer("s3", "list_object_versions", json.dumps(request))
        found.update(one["Key"] for one in page.get("Versions", []) + page.get("DeleteMarkers", []))
        if not page["IsTruncated"]:
            return found
        request["KeyMarker"] = page["NextKeyMarker"]
        request["VersionIdMarker"] = page["NextVersionIdMarker"]


def search_topic(deployment: Deployment, topic: str, *options: str) -> tuple[int, int]:
    """Counts the messages, aborted ones too, and the markers in their keys, headers and values."""
    end = "<end of message>"
    command = ["kcat", "-C", "-e", "-q", "-b", deployment.cluster.brokers, "-t", topic, *options]
    command += ["-X", "isolation.level=read_uncommitted", "-f", f"%k %h %s{end}"]
    messages, markers, rest = 0, 0, b""
    with subprocess.Popen(command, stdout=subprocess.PIPE) as kcat:
        assert kcat.stdout
        while chunk := kcat.stdout.read(1 << 20):
            whole, last, rest = (rest + chunk).rpartition(end.encode())
            messages += (whole + last).count(end.encode())
            markers += whole.count(MARKER.encode())
    if kcat.returncode:
        raise RuntimeError(f"kcat could not read {topic}")
    return messages, markers


def judge(deployment: Deployment, events: int, raw_messages: int, repeated: int) -> Verdict:
    """Expects the events 0..events, all of which were acknowledged."""
    rows, ours, distinct, in_segments = sql(
        deployment,
        f"""SELECT count(*), count(n), count(DISTINCT n), count(*) FILTER (leaks) FROM (
            SELECT contains(row::VARCHAR, '{MARKER}') AS leaks,
                try_cast(actionData->>'n' AS BIGINT) AS number,
                CASE WHEN kind = 'event' AND id = 'e' || number AND number >= 0
                    AND number < {events} AND cardinality(secure) > 0 THEN number END AS n
            FROM {SEGMENTS} AS row)""",
    )
    keys = versions(deployment)
    verified = deployment.run("verify", "--trail", TRAIL, "--json")
    report = json.loads(verified.stdout or "{}")
    account = {fate: report.get(fate, 0) for fate in FATES}
    expected = dict(zip(FATES, [events, 0, 0, raw_messages - events], strict=True))
    canonical, in_topic = search_topic(deployment, CANONICAL_TOPIC)
    in_logs = sum(log.read_bytes().count(MARKER.encode()) for log in deployment.logs.iterdir())
    leaks = {"segments": in_segments, "the canonical topic": in_topic, "logs": in_logs}

    checks = {
        f"the archive holds {rows - ours} rows that were never sent": rows == ours,
        f"verify ended with code {verified.returncode}": verified.returncode == 0,
        f"verify counts {account}, not {expected}": account == expected,
        f"the raw topic holds only {raw_messages} messages": raw_messages >= events + repeated,
        f"only {canonical} canonical messages were searched": canonical >= distinct,
        # The search must be able to find something.
        "the raw topic shows no marker": search_topic(deployment, RAW_TOPIC, "-c", "1")[1] > 0,
    } | {f"{count} markers in {place}": count == 0 for place, count in leaks.items()}
    return Verdict(
        lost=events - distinct,
        doubled=ours - distinct,
        leaked=sum(leaks.values()),
        segments=len(keys),
        second_versions=keys.total() - len(keys),
        account=account,
        problems=[problem for problem, holds in checks.items() if not holds],
    )
