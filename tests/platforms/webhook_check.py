"""Archives what a real Kubernetes API server sends to its audit webhook: webhook_check.py BINARY

The server also writes its audit log to a file, which the archive is held against.
"""

import json
import sys
import tempfile
from collections import Counter
from contextlib import suppress
from decimal import Decimal
from pathlib import Path

from certificates import write_certificates
from control_plane import ControlPlane, control_plane
from pipeline import Event, Front, Pipeline, eventually, front, require, require_same
from servers import HOST, down, start_kafka, start_s3

EXAMPLE = Path(__file__).resolve().parents[2] / "examples/kubernetes/webhook.yaml"
TRAIL = "kubernetes"
PERSON = "åsa@example.org"
POLICY = {
    "apiVersion": "audit.k8s.io/v1",
    "kind": "Policy",
    "rules": [
        {"level": "Metadata", "resources": [{"group": "", "resources": ["secrets"]}]},
        {"level": "RequestResponse"},
    ],
}


def audit_options(pipeline: Pipeline, proxy: Front) -> list[str]:
    home = pipeline.home
    url = pipeline.url(TRAIL, proxy.server_port).replace("http:", "https:")
    before, found, after = EXAMPLE.read_text().partition(
        f"https://audit.example.org/v1/trails/{TRAIL}"
    )
    require(found, "the example has the address that is to be replaced")
    (home / "webhook.yaml").write_text(before + url + after)
    (home / "token").write_text(pipeline.token)
    (home / "policy.json").write_text(json.dumps(POLICY))
    # The usual 400 events of a batch can outgrow the 16 MiB that `ingest` takes, and are then lost.
    return f"""--audit-policy-file={home}/policy.json
        --audit-log-path={home}/audit.log --audit-log-maxsize=1000
        --audit-webhook-config-file={home}/webhook.yaml
        --audit-webhook-batch-max-wait=1s --audit-webhook-initial-backoff=1s
        --audit-webhook-batch-max-size=5 --audit-webhook-batch-throttle-enable=false""".split()


def work(plane: ControlPlane) -> None:
    large = {"apiVersion": "v1", "kind": "ConfigMap", "data": {"text": 'å <&> "\n' + "a" * 900_000}}
    items = [large | {"metadata": {"name": f"large-{number}"}} for number in range(10)]
    given = json.dumps({"apiVersion": "v1", "kind": "List", "items": items})
    plane.kubectl("create", "-f", "-", given=given)
    plane.kubectl("create", "secret", "generic", "payroll", "--from-literal=key=made-up")
    plane.kubectl("create", "deployment", "shop", "--image=shop.invalid/shop")
    # Its request is a list, where the others' is an object.
    patch = [{"op": "add", "path": "/spec/replicas", "value": 2}]
    plane.kubectl("patch", "deployment", "shop", "--type=json", "--patch", json.dumps(patch))
    with suppress(RuntimeError):
        plane.kubectl("get", "secret", "payroll", f"--as={PERSON}")
    plane.kubectl("delete", "secret", "payroll")


def logged(home: Path) -> list[Event]:
    """The file's complete lines, without the kind and version, which a batch states only once."""
    lines = (home / "audit.log").read_bytes().split(b"\n")[:-1]
    events = [json.loads(line, parse_float=Decimal) for line in lines]
    for event in events:
        del event["kind"], event["apiVersion"]
    return events


def stage(event: Event) -> tuple[str, str]:
    return event["auditID"], event["stage"]


def delivered(proxy: Front) -> list[tuple[str, str]]:
    statuses = {status for status, _, _ in proxy.requests}
    require(statuses <= {200}, f"ingest takes every batch: {statuses}")
    return [stage(it) for _, _, body in proxy.requests for it in json.loads(body)["items"]]


def check(pipeline: Pipeline) -> None:
    home = pipeline.home
    write_certificates(home, HOST)
    trail = {"profile": "kubernetes", "partitions": 3, "intake": "sealed"}
    with pipeline.serving({TRAIL: trail}):
        with (
            front(pipeline, home / "broker.pem") as proxy,
            control_plane(home / "plane", *audit_options(pipeline, proxy)) as plane,
        ):
            work(plane)
            # The server never falls silent, so what it logs from here on may die with it.
            due = {stage(event) for event in logged(home)}
            eventually("all that was logged is sent", lambda: due <= {*delivered(proxy)})
            eventually("a batch is sent again", lambda: max(Counter(delivered(proxy)).values()) > 1)
        sent = Counter(delivered(proxy))
        events = [event for event in logged(home) if stage(event) in sent]
        require(len(events) == len(sent), "the file has each event that was sent, once")
        repeats = sent.total() - len(sent)
        pipeline.require_archived(TRAIL, events, duplicates=repeats)

    stages = {event["stage"] for event in events}
    require({"RequestReceived", "ResponseStarted", "ResponseComplete"} <= stages, f"{stages}")
    theirs = [it for it in events if it.get("impersonatedUser", {}).get("username") == PERSON]
    (refused,) = [it for it in theirs if it["responseStatus"]["code"] == 403]
    filters = [f"--actor={PERSON}", "--subject=payroll", "--outcome=failure"]
    require_same(pipeline.revealed(TRAIL, *filters), [refused])
    pipeline.require_locked()
    print(f"{len(events)} events of the API server were archived once, and {repeats} sent twice.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        stack = Path(folder) / "stack"
        try:
            s3, kafka = start_s3(stack), start_kafka(stack, 1, False, {})["TEST_KAFKA"]
            check(Pipeline(sys.argv[1], Path(folder), kafka, s3))
        finally:
            down(stack)
