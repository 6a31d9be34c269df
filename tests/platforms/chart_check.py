"""Takes the packaged chart and both examples through their life on a real Kubernetes API server.

The controllers are real, so each pod is made and admitted under `restricted`. There is no kubelet:
see node.py.
"""

import json
import select
import socket
import socketserver
import ssl
import subprocess
import sys
import tempfile
import threading
import urllib.error
import urllib.request
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from urllib.parse import urlsplit

import boto3
import servers
import yaml
from certificates import write_certificates
from confluent_kafka.admin import AdminClient
from confluent_kafka.cimpl import NewTopic
from control_plane import ControlPlane, Object, control_plane, output, serving
from node import Node
from package_check import release_files
from parties import WITNESS, outside_parties
from servers import CREDENTIALS, HOST

ROOT = Path(__file__).resolve().parents[2]
EXAMPLES = ROOT / "helm/examples"
FIRST_RELEASE = "d598e2f"
KEY_HOLDERS = {"assembler", "archiver", "reader"}
SERVICES = KEY_HOLDERS | {"ingest"}
KAFKA_USERS = SERVICES | {"init"}
ROLES = KAFKA_USERS | {"verify", "index", "anchor"}
TOKEN = "token-0123456789abcdef"


class Release:
    """The release `sealtrail`, in a namespace of its own that enforces `restricted`."""

    def __init__(self, node: Node) -> None:
        self.node, self.plane = node, node.plane
        self.kubectl("create", "namespace", node.namespace)
        level = "pod-security.kubernetes.io/enforce=restricted"
        self.kubectl("label", "namespace", node.namespace, level)

    def kubectl(self, *words: str | Path, given: str = "") -> str:
        return self.plane.kubectl("-n", self.node.namespace, *words, given=given)

    def create(self, kind: str, name: str, data: dict[str, str]) -> None:
        field = "stringData" if kind == "Secret" else "data"
        made = {"apiVersion": "v1", "kind": kind, "metadata": {"name": name}, field: data}
        self.kubectl("create", "-f", "-", given=json.dumps(made))

    def refuses(self, made: Object, why: str) -> None:
        try:
            self.kubectl("create", "--dry-run=server", "-f", "-", given=json.dumps(made))
        except RuntimeError as error:
            assert why in str(error), error
        else:
            raise AssertionError(f"the API server took {made}")

    def command(self, verb: str, *words: str | Path) -> list[str | Path]:
        return ["helm", "-n", self.node.namespace, *verb.split(), "sealtrail", *words]

    def helm(self, verb: str, *words: str | Path) -> None:
        """Runs Helm while the node tends the pods, and waits for every rollout."""
        with tempfile.TemporaryFile("w+") as log:
            helm = subprocess.Popen(
                self.command(verb, *words), env=self.plane.env, stdout=log, stderr=log
            )
            try:
                self.node.until(f"helm {verb} ends", lambda: helm.poll() is not None)
            finally:
                helm.kill()
            log.seek(0)
            assert helm.wait() == 0, log.read()
        self.node.until("the rollouts end", self.is_rolled_out)
        self.node.sync()

    def listed(self, group: str, kind: str) -> list[Object]:
        path = f"/apis/{group}/v1/namespaces/{self.node.namespace}/{kind}"
        return list(self.plane.call(path)["items"])

    def is_rolled_out(self) -> bool:
        counts = ("replicas", "updatedReplicas", "readyReplicas")
        return all(
            one["status"].get("observedGeneration") == one["metadata"]["generation"]
            and all(one["status"].get(count) == one["spec"]["replicas"] for count in counts)
            for one in self.listed("apps", "deployments")
        )

    def run_now(self, role: str) -> None:
        """Runs a CronJob's job to its end."""
        name = f"{role}-{len(self.node.seen)}"
        self.kubectl("create", "job", name, f"--from=cronjob/sealtrail-{role}")
        path = f"/apis/batch/v1/namespaces/{self.node.namespace}/jobs/{name}"
        # One that is gone has made way for a later success.
        self.node.until(
            f"{role} ends",
            lambda: not (job := self.plane.call(path)) or job["status"].get("succeeded"),
        )

    def manifests(self) -> list[Object]:
        text = output(*self.command("get manifest"), env=self.plane.env)
        return [one for one in yaml.safe_load_all(text) if one]

    def specs(self) -> Object:
        """What the API server holds of the release, but for what changes by itself."""
        names = [f"{one['kind']}/{one['metadata']['name']}" for one in self.manifests()]
        found = json.loads(self.kubectl("get", "-o", "json", *names))["items"]
        return {
            name: one.get("spec", one.get("data")) for name, one in zip(names, found, strict=True)
        }

    def everything(self) -> set[str]:
        kinds = self.kubectl("api-resources", "--namespaced", "--verbs=list", "-o", "name").split()
        lasting = ",".join(kind for kind in kinds if not kind.startswith("events"))
        return set(self.kubectl("get", lasting, "-o", "name").split())

    def uninstall(self, leaving: set[str]) -> None:
        self.helm("uninstall")
        try:
            self.node.until("nothing is left", lambda: self.everything() == leaving)
        except TimeoutError as error:
            raise AssertionError(f"left or lost: {self.everything() ^ leaving}") from error


def check_upgrade(plane: ControlPlane, first: Path, chart: Path, example: str) -> None:
    """From the first release's chart and values, to today's, and back."""
    release = Release(Node(plane, f"upgrade-{example}"))
    old, new = (folder / f"{example}.yaml" for folder in (first / "examples", EXAMPLES))
    release.helm("install", first, "-f", old)
    before = release.specs()
    assert "job.batch/sealtrail-init" in release.everything(), "that chart kept its hook"
    # Those values give the anchor role no credentials, so it has no job, and the notes say so.
    for values in (["--reuse-values"], ["-f", str(old)]):
        release.helm("upgrade", chart, *values)
        assert not any("anchor" in name or "ingest" in name for name in release.specs())
        assert "set anchor.enabled" in output(*release.command("get notes"), env=plane.env)
    release.helm("rollback", "1")
    turn_on = [f"--set={role}.enabled=true" for role in ("anchor", "ingest")]
    for option in turn_on:
        reusing = release.command("upgrade", chart, "--reuse-values", option)
        refused = subprocess.run(reusing, env=plane.env, capture_output=True, text=True)
        assert refused.returncode and "--reset-then-reuse-values" in refused.stderr, refused
    release.helm("upgrade", chart, "--reset-then-reuse-values", *turn_on)
    assert release.specs()["Deployment/sealtrail-ingest"]["replicas"] == 2
    assert release.specs()["CronJob/sealtrail-anchor"]["schedule"] == "*/5 * * * *"
    release.node.admitted.clear()
    release.helm("upgrade", chart, "-f", new)
    for role in ("verify", "index", "anchor"):
        release.run_now(role)
    assert release.node.admitted.keys() == ROLES, release.node.admitted.keys()
    assert release.specs() != before

    # Both guards are awake: the one on pods, and the one on each custom object's fields.
    pod = release.node.admitted["reader"]["spec"]
    pod["containers"][0]["securityContext"]["allowPrivilegeEscalation"] = True
    named = {"metadata": {"name": "wrong"}}
    release.refuses({"apiVersion": "v1", "kind": "Pod", "spec": pod} | named, "restricted")
    manifests = release.manifests()
    strictly = ["apply", "--server-side", "--dry-run=server", "--validate=strict", "-f", "-"]
    release.kubectl(*strictly, "--field-manager=helm", given=yaml.safe_dump_all(manifests))
    custom = [one for one in manifests if one["apiVersion"].startswith(("keda.", "monitoring."))]
    assert len(custom) == (3 if example == "aws" else 0)
    for one in custom:
        release.refuses(one | named | {"spec": one["spec"] | {"typo": 1}}, "spec.typo")

    release.helm("rollback", "1")
    assert release.specs() == before
    release.uninstall(leaving=set())


def check_failed_install(plane: ControlPlane, chart: Path) -> None:
    """An init pod that never starts leaves its Job, which then ends and goes by itself."""
    release = Release(Node(plane, "failed"))
    install = release.command("install", chart, "--timeout=5s")
    failed = subprocess.run(install, env=plane.env, capture_output=True, text=True)
    assert failed.returncode and "pre-install" in failed.stderr, failed.stderr
    output(*release.command("uninstall"), env=plane.env)
    (job,) = release.listed("batch", "jobs")
    waits = ("activeDeadlineSeconds", "ttlSecondsAfterFinished")
    assert sum(job["spec"][wait] for wait in waits) == 75 * 60
    sooner = json.dumps({"spec": dict.fromkeys(waits, 1)})
    release.kubectl("patch", "job/sealtrail-init", "--type=merge", "-p", sooner)
    release.kubectl("wait", "--for=delete", "--timeout=120s", "job/sealtrail-init")
    release.node.until("nothing is left", lambda: not release.everything())


@contextmanager
def https_front(certificates: Path, url: str) -> Iterator[str]:
    """Serves a plain server on loopback over TLS."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificates / "broker.pem")

    class Relay(socketserver.BaseRequestHandler):
        def handle(self) -> None:
            with (
                suppress(OSError),
                context.wrap_socket(self.request, server_side=True) as near,
                socket.create_connection((HOST, urlsplit(url).port)) as far,
            ):
                while True:
                    for end in select.select([near, far], [], [])[0]:
                        # More than a TLS record, so that none of one waits unseen by select.
                        if not (data := end.recv(65536)):
                            return
                        (far if end is near else near).sendall(data)

    with socketserver.ThreadingTCPServer((HOST, 0), Relay) as server:
        server.daemon_threads = True
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"https://{HOST}:{server.server_address[1]}"
        finally:
            server.shutdown()


def toml(value: object) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f'"{key}" = {toml(one)}' for key, one in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(toml, value)) + "]"
    return json.dumps(value)


class Site:
    """An example's values, pointed at a Kafka with TLS and an S3 server of its own."""

    def __init__(
        self, plane: ControlPlane, binary: Path, chart: Path, example: str, held: ExitStack
    ) -> None:
        self.binary, self.chart, self.held, self.home = binary, chart, held, plane.home / example
        self.values: Object = yaml.safe_load((EXAMPLES / f"{example}.yaml").read_text())
        self.settings: Object = self.values["settings"]
        self.stack = self.home / "stack"
        users = ";".join(f"User:{user}" for user in ["ANONYMOUS", *servers.USERS])
        held.callback(servers.down, self.stack)
        servers.up(self.stack, 1, True, {"super.users": users}, True)
        lines = (self.stack / "env").read_text().splitlines()
        self.at = dict(line.removeprefix("export ").split("=", 1) for line in lines)
        self.node = held.enter_context(closing(Node(plane, example, binary)))
        self.release = Release(self.node)
        self.settings["archive"] |= {"endpoint": self.at["TEST_S3"], "max_age": "2s"}
        # Nobody signs in here, but the reader must not look for the example's provider.
        self.settings["serve"]["oidc"]["issuer"] = f"{self.at['TEST_S3']}/issuer"
        self.parties = held.enter_context(outside_parties(self.home / "parties"))
        if "anchor" in self.settings:
            self.settings["anchor"] = self.parties.settings()
        for role in SERVICES:
            self.values[role]["replicas"] = 1

    def sealtrail(self, *words: str | Path) -> str:
        """Runs a command on the operator's machine, which has all the keys."""
        own = self.settings | {
            "kafka": {"bootstrap.servers": self.at["TEST_KAFKA"]},
            "archive": self.settings["archive"] | {"endpoint": self.at["TEST_S3"]},
            "keys": self.settings["keys"] | {"dir": "keys"},
            "serve": {},
        }
        (self.home / "profiles").mkdir(exist_ok=True)
        for name, text in self.values.get("profiles", {}).items():
            (self.home / f"profiles/{name}.toml").write_text(text)
        config = self.home / "sealtrail.toml"
        config.write_text("".join(f"{key} = {toml(one)}\n" for key, one in own.items()))
        return output(self.binary, "--config", config, *words, env=CREDENTIALS)

    def helm(self, verb: str) -> None:
        (self.home / "values.json").write_text(json.dumps(self.values))
        self.release.helm(verb, self.chart, "-f", self.home / "values.json")

    def authority(self, name: str) -> Path:
        (self.home / name).mkdir()
        write_certificates(self.home / name, HOST)
        return self.home / name

    def install(self) -> set[str]:
        """Follows the manual, and returns what was in the namespace before Helm came."""
        self.sealtrail("init")
        for role in (*KEY_HOLDERS, "auditor"):
            name = f"sealtrail-{role}-keys"
            secret = self.sealtrail("keys", "export", "--role", role, "--secret", name)
            self.release.kubectl("apply", "--server-side", "-f", "-", given=secret)
        before = self.release.everything()
        self.helm("install")
        return before

    def await_archived(self, trail: str, count: int) -> None:
        stored = f'sealtrail_archived_total{{fate="archived",trail="{trail}"}} {count}\n'
        archiver = self.node.container("archiver")
        self.node.until("all is archived", lambda: stored in archiver.get("status", "/metrics"))

    def ingest(self, trail: str, sample: str) -> int:
        """Posts a sample, waits until it is archived, and returns the number of its events."""
        body = (ROOT / f"tests/samples/{sample}.jsonl").read_bytes()
        count, port = len(body.splitlines()), self.node.container("ingest").ports["http"]
        url = f"http://{HOST}:{port}/v1/trails/{trail}/events"
        request = urllib.request.Request(url, body, {"authorization": f"Bearer {TOKEN}"})
        with urllib.request.urlopen(request, timeout=30) as answer:
            assert json.load(answer) == {"accepted": count}
        self.await_archived(trail, count)
        return count

    def archive(self, trail: str, sample: str) -> None:
        """Posts a sample, and has the chart's jobs index, anchor and verify it."""
        count = self.ingest(trail, sample)
        keys = (self.node.container("ingest").root / "etc/sealtrail/keys").glob("*-*")
        assert {key.name for key in keys} == {"signing-1.pub", "intake-1.pub"}
        self.release.run_now("index")
        self.release.run_now("anchor")
        # The latest pod may be one that the schedule has only just started.
        self.node.until("it anchors", lambda: "origin " in self.node.container("anchor").log())
        self.release.run_now("verify")
        assert f"{count} raw messages" in self.node.container("verify").log()
        assert self.node.admitted.keys() == ROLES


def check_strimzi(site: Site) -> None:
    """Secrets as Strimzi makes them, and S3 under a private authority."""
    release, storage = site.release, site.authority("storage")
    user = {f"user.{end}": (site.stack / f"service.{end}").read_text() for end in ("crt", "key")}
    # As there, the authority in a user's Secret is not the one that signed the brokers.
    user["ca.crt"] = (site.authority("clients") / "ca.crt").read_text()
    for role in KAFKA_USERS:
        release.create("Secret", f"sealtrail-{role}", user)
    for role in ROLES - {"ingest"}:
        release.create("Secret", f"sealtrail-{role}-s3", CREDENTIALS)
    release.create("Secret", "sealtrail-ingest-tokens", {"zaken-api": TOKEN})
    cluster = {"ca.crt": (site.stack / "ca.crt").read_text()}
    release.create("Secret", "audit-cluster-ca-cert", cluster)
    release.create("ConfigMap", "storage-ca", {"ca.crt": (storage / "ca.crt").read_text()})
    release.create("Secret", "more", {"token": TOKEN, "s3.pem": (storage / "ca.crt").read_text()})
    site.settings["kafka"]["bootstrap.servers"] = site.at["TEST_KAFKA_TLS"]
    front = https_front(storage, site.at["TEST_S3"])
    site.settings["archive"]["endpoint"] = site.held.enter_context(front)
    before = site.install()
    site.archive("zaken", "zgw")

    # What neither example uses: a digest, a volume, a variable, and a role's own authority.
    digest = "sha256:" + "0" * 64
    site.values["image"] = {"digest": digest}
    site.values["authorities"]["https"] = site.values["authorities"].pop("s3")
    site.values["reader"] |= {
        "authorities": {"https": {"secret": "more", "key": "s3.pem"}},
        "volumes": [{"name": "more", "secret": {"secretName": "more"}}],
        "volumeMounts": [{"name": "more", "mountPath": "/etc/sealtrail/more"}],
        "env": [{"name": "SEALTRAIL_LOG_FORMAT", "value": "text"}],
    }
    token = {"name": "a", "secret": {"file": "more/token"}, "read": ["*"]}
    site.settings["serve"]["tokens"] = [token]
    # The access trail then refuses a search that the reader has not sealed.
    site.settings["trails"]["sealtrail-access"] = {"intake": "sealed-only"}
    site.helm("upgrade")
    reader = site.node.container("reader")
    assert json.loads(reader.get("http", "/v1/events?trail=zaken", TOKEN))["events"]
    site.await_archived("sealtrail-access", 1)
    assert reader.spec["image"] == f"sealtrail@{digest}"
    assert reader.log() and not reader.log().startswith("{")
    assert "configMap" not in site.node.admitted["reader"]["spec"]["volumes"][-2]
    release.uninstall(leaving=before)


def check_policy(site: Site) -> None:
    """Both parties have answered the anchor job, and `verify` holds the archive to them."""
    metrics = site.node.container("archiver").get("status", "/metrics")
    assert f'sealtrail_anchor_age_seconds{{party="{WITNESS}"}}' in metrics, metrics
    roots = {"tsa-root.pem": site.parties.root}
    site.values["verify"] |= {"policy": site.parties.policy(), "policyRoots": roots}
    site.helm("upgrade")
    site.release.run_now("verify")
    said = site.node.container("verify").log()
    assert WITNESS in said and "Test TSA" in said, said


def check_own_topic(site: Site) -> None:
    """A trail's `topic` reaches every role and KEDA, and its registry only the assembler."""
    admin = AdminClient({"bootstrap.servers": site.at["TEST_KAFKA"]})
    admin.create_topics([NewTopic("idp.events", 1)])["idp.events"].result()
    site.settings["trails"]["idp"] = {
        "profile": "bankid",
        "retention": "7y",
        "topic": "idp.events",
        "intake": "sealed-only",
        "schema_registry": {"file": "secrets/registry"},
    }
    site.settings["ingest"]["tokens"][0]["write"].append("idp")
    site.helm("upgrade")
    site.ingest("idp", "bankid")
    specs = site.release.specs()
    triggers = specs["ScaledObject/sealtrail-assembler"]["triggers"]
    assert {it["metadata"]["topic"] for it in triggers} == {"idp.events", "audit.raw.logins"}
    told = [name for name, spec in specs.items() if "schema_registry" in str(spec)]
    assert told == ["ConfigMap/sealtrail-assembler"], told


def check_aws(site: Site) -> None:
    """SCRAM under an authority that the system knows, and moto for KMS."""
    (port,) = servers.free_ports(1)
    moto = ["moto_server", "-H", HOST, "-p", str(port)]
    site.held.enter_context(serving(site.home / "kms", moto, port))
    endpoint = site.settings["keys"]["kms_endpoint"] = f"http://{HOST}:{port}"
    kms = boto3.client(
        "kms",
        endpoint_url=endpoint,
        region_name=site.settings["archive"]["region"],
        aws_access_key_id=CREDENTIALS["AWS_ACCESS_KEY_ID"],
        aws_secret_access_key=CREDENTIALS["AWS_SECRET_ACCESS_KEY"],
    )
    key = kms.create_key()["KeyMetadata"]["KeyId"]
    kms.create_alias(AliasName=site.settings["keys"]["kms"], TargetKeyId=key)
    # In place of the credentials that EKS gives a pod, and of the image's authorities.
    site.node.ambient = CREDENTIALS | {"SSL_CERT_FILE": str(site.stack / "ca.crt")}
    # The broker has one user for all senders. No event here makes the assembler ask its registry.
    site.values["ingest"]["kafka"]["sasl.username"] = "service"
    more = {"ingest": {"idp": TOKEN}, "assembler": {"registry": f"{site.at['TEST_S3']}/registry"}}
    for role in KAFKA_USERS:
        password = {"kafka": f"{site.values[role]['kafka']['sasl.username']}-password"}
        site.release.create("Secret", f"sealtrail-{role}", password | more.get(role, {}))
    site.settings["kafka"]["bootstrap.servers"] = site.at["TEST_KAFKA_SASL"]
    before = site.install()
    site.archive("logins", "bankid")
    assert (site.node.home / "sealtrail-heads/heads.json").exists()
    ingresses = site.release.listed("networking.k8s.io", "ingresses")
    for role, ingress in zip(("ingest", "reader"), ingresses, strict=True):
        asked = ingress["metadata"]["annotations"]
        assert asked["alb.ingress.kubernetes.io/target-type"] == "ip", "the Service has no NodePort"
        assert json.loads(asked["alb.ingress.kubernetes.io/listen-ports"]) == [{"HTTPS": 443}]
        # The load balancer's health check asks for this, with no token.
        try:
            assert "<html" in site.node.container(role).get("http", "/")
        except urllib.error.HTTPError as error:
            assert str(error.code) == asked["alb.ingress.kubernetes.io/success-codes"]
    check_policy(site)
    check_own_topic(site)
    site.release.uninstall(leaving=before)


def main() -> None:
    binary = Path(sys.argv[1]).resolve()
    with tempfile.TemporaryDirectory() as folder, control_plane(Path(folder) / "plane") as plane:
        (chart,) = release_files(Path(folder), binary).glob("*.tgz")
        output("git", "-C", ROOT, "archive", "-o", f"{folder}/first.tar", FIRST_RELEASE, "helm")
        output("tar", "-C", folder, "-xf", f"{folder}/first.tar")
        for example, check in {"strimzi": check_strimzi, "aws": check_aws}.items():
            with ExitStack() as held:
                check(Site(plane, binary, chart, example, held))
            print(f"ok: {example} installs, archives, anchors, verifies and uninstalls", flush=True)
            check_upgrade(plane, Path(folder) / "helm", chart, example)
            print(f"ok: {example} upgrades from the first release and rolls back", flush=True)
        check_failed_install(plane, chart)
        print("ok: a failed install leaves nothing for long")


if __name__ == "__main__":
    main()
