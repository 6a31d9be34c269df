"""The campaign's own Kafka brokers and S3 server."""

import json
import os
import socket
import subprocess
import sys
from contextlib import closing
from pathlib import Path
from typing import Any

import servers
from confluent_kafka import Consumer, KafkaException, TopicPartition, admin

NODES = 3
PEER = Path(__file__).resolve().parents[1] / "peers" / "peer.py"


class Cluster:
    def __init__(self, root: Path) -> None:
        self.root = root
        self.variables: dict[str, str] = {}

    def start(self) -> None:
        command = [sys.executable, servers.__file__, "up", str(self.root), f"--nodes={NODES}"]
        subprocess.run(command, check=True)
        for line in (self.root / "env").read_text().splitlines():
            name, _, value = line.removeprefix("export ").partition("=")
            self.variables[name] = value

    def stop(self) -> None:
        """Stops every server, and leaves its data."""
        for file in self.root.glob("*/pid"):
            servers.stop(file.parent)

    @property
    def brokers(self) -> str:
        return self.variables["TEST_KAFKA"]

    @property
    def s3(self) -> str:
        return self.variables["TEST_S3"]

    @property
    def environment(self) -> dict[str, str]:
        """Leaves out the caller's settings, credentials and proxies."""
        kept = {name: os.environ[name] for name in ("PATH", "HOME") if name in os.environ}
        return kept | self.variables

    def kill_broker(self, node: int) -> None:
        servers.stop(self.root / f"kafka-{node}")

    def start_broker(self, node: int) -> None:
        servers.start_broker(self.root / f"kafka-{node}")

    def admin(self) -> admin.AdminClient:
        return admin.AdminClient({"bootstrap.servers": self.brokers, "log_level": 0})

    def in_sync(self) -> bool:
        """Whether every broker listens and holds every partition."""
        try:
            for broker in self.brokers.split(","):
                socket.create_connection((servers.HOST, int(broker.split(":")[1])), 2).close()
            topics = self.admin().list_topics(timeout=5).topics.values()
        except (OSError, KafkaException):
            return False
        return all(len(one.isrs) == NODES for topic in topics for one in topic.partitions.values())

    def messages(self, topic: str, partitions: int) -> int:
        """How many messages a topic without transactions has taken."""
        settings = {"bootstrap.servers": self.brokers, "group.id": "unused", "log_level": 0}
        with closing(Consumer(settings)) as consumer:
            each = (TopicPartition(topic, number) for number in range(partitions))
            return sum(consumer.get_watermark_offsets(one, timeout=60)[1] for one in each)

    def peer(self, *arguments: str) -> list[Any]:
        """Asks a reader that is not Sealtrail's. It reaches S3 directly, not through the proxy."""
        command = [sys.executable, str(PEER), *arguments]
        output = subprocess.check_output(command, env=self.environment, timeout=600)
        return [json.loads(line) for line in output.splitlines()]
