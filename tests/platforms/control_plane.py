"""A real Kubernetes API server, etcd and the workload controllers on loopback, with no node."""

import json
import os
import secrets
import ssl
import subprocess
import time
import urllib.error
import urllib.request
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from certificates import write_certificates
from servers import HOST, await_port, free_ports, spawn

TOOLS = Path(os.environ["TEST_TOOLS"])
PROGRAMS = TOOLS / "kubernetes/bin"
CONTROLLERS = "cronjob,deployment,disruption,garbagecollector,job,replicaset,ttl-after-finished"
Object = dict[str, Any]


def output(*command: str | Path, given: str = "", env: dict[str, str] | None = None) -> str:
    done = subprocess.run(command, input=given, env=env, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{' '.join(map(str, command))}:\n{done.stdout}{done.stderr}")
    return done.stdout


@contextmanager
def serving(home: Path, command: list[str], port: int | None = None) -> Iterator[None]:
    home.mkdir(parents=True, exist_ok=True)
    process = spawn(home, command)
    try:
        if port:
            await_port(process, home, port)
        yield
    finally:
        process.kill()
        process.wait()


class ControlPlane:
    def __init__(self, home: Path, port: int, token: str) -> None:
        self.home, self.url, self.token = home, f"https://{HOST}:{port}", token
        self.trust = ssl.create_default_context(cafile=home / "ca.crt")
        # The throw-away certificates have no key identifiers, which Python 3.13 asks for.
        self.trust.verify_flags &= ~ssl.VERIFY_X509_STRICT
        self.config = home / "kubeconfig"
        cluster = {"server": self.url, "certificate-authority": str(home / "ca.crt")}
        config = {
            "apiVersion": "v1",
            "kind": "Config",
            "clusters": [{"name": "test", "cluster": cluster}],
            "users": [{"name": "test", "user": {"token": token}}],
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test"}}],
            "current-context": "test",
        }
        self.config.touch(0o600)
        self.config.write_text(json.dumps(config))
        # Nothing of the caller's, so that neither client can find another cluster.
        self.env = {"PATH": os.environ["PATH"], "HOME": str(home), "KUBECONFIG": str(self.config)}

    def kubectl(self, *words: str | Path, given: str = "") -> str:
        return output(PROGRAMS / "kubectl", *words, given=given, env=self.env)

    def call(self, path: str, patch: Object | None = None) -> Object:
        """Reads an object, or merges `patch` into it. One that is not there is empty."""
        request = urllib.request.Request(
            self.url + path,
            data=json.dumps(patch).encode() if patch else None,
            method="PATCH" if patch else "GET",
            headers={
                "authorization": f"Bearer {self.token}",
                "content-type": "application/merge-patch+json",
            },
        )
        try:
            with urllib.request.urlopen(request, context=self.trust, timeout=60) as answer:
                return dict(json.load(answer))
        except urllib.error.HTTPError as error:
            if error.code == 404:
                return {}
            raise RuntimeError(f"{path}: {error.read().decode()}") from error

    def await_ready(self) -> None:
        deadline = time.monotonic() + 180
        while True:
            try:
                self.kubectl("get", "--raw=/readyz")
                return
            except RuntimeError:
                if time.monotonic() > deadline:
                    raise
                time.sleep(1)


@contextmanager
def control_plane(home: Path, *api_options: str) -> Iterator[ControlPlane]:
    """It knows KEDA's and Prometheus' objects, and runs neither."""
    home.mkdir()
    write_certificates(home, HOST)
    client, peer, port = free_ports(3)
    plane = ControlPlane(home, port, secrets.token_hex())
    (home / "tokens.csv").write_text(f"{plane.token},admin,1,system:masters\n")
    clients, peers = f"http://{HOST}:{client}", f"http://{HOST}:{peer}"
    etcd = f"""--data-dir=data --listen-client-urls={clients} --advertise-client-urls={clients}
        --listen-peer-urls={peers} --initial-advertise-peer-urls={peers}
        --initial-cluster=default={peers}"""
    api = f"""--etcd-servers={clients} --bind-address={HOST} --advertise-address={HOST}
        --secure-port={port} --endpoint-reconciler-type=none --service-cluster-ip-range=10.0.0.0/24
        --tls-cert-file=../broker.crt --tls-private-key-file=../broker.key
        --token-auth-file=../tokens.csv --authorization-mode=RBAC
        --service-account-issuer={plane.url} --service-account-key-file=../service.crt
        --service-account-signing-key-file=../service.key"""
    controllers = f"""--kubeconfig=../kubeconfig --secure-port=0 --leader-elect=false
        --controllers={CONTROLLERS}"""
    with ExitStack() as running:

        def start(name: str, options: str, port: int | None = None) -> None:
            command = [str(PROGRAMS / name), *options.split()]
            running.enter_context(serving(home / name, command, port))

        start("etcd", etcd, client)
        start("kube-apiserver", " ".join([api, *api_options]), port)
        plane.await_ready()
        plane.kubectl("create", "-f", TOOLS / "definitions")
        plane.kubectl("wait", "--for=condition=Established", "-f", TOOLS / "definitions")
        start("kube-controller-manager", controllers)
        yield plane
