"""Has real clients deliver into a locked archive: clients_check.py BINARY

They are the OpenTelemetry SDK, curl, and Confluent's serializers with Apicurio Registry.
TEST_KAFKA and TEST_S3 name the servers.
"""

import gzip
import json
import math
import os
import signal
import subprocess
import sys
import tempfile
from datetime import UTC, date, datetime, time
from decimal import Decimal
from pathlib import Path
from typing import Any
from uuid import UUID

from confluent_kafka import Producer
from confluent_kafka.admin import AdminClient
from confluent_kafka.cimpl import NewTopic
from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.json_schema import JSONSerializer
from confluent_kafka.serialization import MessageField, SerializationContext, Serializer
from opentelemetry.exporter.otlp.proto.http import Compression
from opentelemetry.exporter.otlp.proto.http.log_exporter import OTLPLogExporter
from opentelemetry.logs import SeverityNumber
from opentelemetry.sdk.logs import LoggerProvider
from opentelemetry.sdk.logs.export import BatchLogRecordProcessor
from opentelemetry.sdk.resources import Resource
from opentelemetry.trace import NonRecordingSpan, SpanContext, set_span_in_context

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tools"))

from pipeline import Event, Pipeline, environment, eventually, front, require, require_same, running
from servers import HOST, free_ports

ROOT = Path(__file__).resolve().parents[2]
PARTITIONS = 3
TEXT = 'Åsa "\\ \n\t\0 \u2028 漢 🔒'
TRACE, SPAN = "0af7651916cd43dd8448eb211c80319c", "00ad6b7169203331"
ACCOUNT = "0b9c3a52-7d1e-4f60-8a44-5c2e9f1d7b03"

# A field's name and Avro type, what the serializer is given, and what the archive must show.
Field = tuple[str, object, object, object]
# Its bytes, and the event that the archive must show.
Message = tuple[bytes, Event]

# An attribute's name, what the SDK is given, and what the archive must show.
ATTRIBUTES: list[tuple[str, Any, object]] = [
    ("text", TEXT, TEXT),
    ("empty", "", ""),
    ("yes", True, True),
    ("no", False, False),
    ("zero", 0, 0),
    ("least", -(2**63), -(2**63)),
    ("most", 2**63 - 1, 2**63 - 1),
    ("tenth", 0.1, 0.1),
    ("whole", 2.0, 2.0),
    ("tiny", 5e-324, 5e-324),
    ("nan", math.nan, "NaN"),
    ("endless", -math.inf, "-inf"),
    ("bytes", b"\x00\xfb\xff\xfe", "APv//g=="),
    ("none", None, None),
    ("texts", ["a", ""], ["a", ""]),
    ("mixed", [1, 1.5, None, [True]], [1, 1.5, None, [True]]),
    ("no.items", [], []),
    ("map", {"a": {"b.c": [{"d": b"e"}]}, "f": {}}, {"a": {"b.c": [{"d": "ZQ=="}]}, "f": {}}),
]


def logical(base: str, name: str, /, **more: object) -> Event:
    return {"type": base, "logicalType": name, **more}


def record(name: str, /, **fields: object) -> Event:
    listed = [{"name": field, "type": kind} for field, kind in fields.items()]
    return {"type": "record", "name": name, "fields": listed}


MOMENT = datetime(2024, 1, 15, 10, 30, 5, 123000, UTC)
MONEY = logical("bytes", "decimal", precision=38, scale=2)
LARGE = Decimal("123456789012345678901234567890123456.70")
FIELDS: list[Field] = [
    ("text", "string", TEXT, TEXT),
    ("flag", "boolean", True, True),
    ("int", "int", -(2**31), -(2**31)),
    ("least", "long", -(2**63), -(2**63)),
    ("most", "long", 2**63 - 1, 2**63 - 1),
    ("float", "float", 0.1, 0.1),
    ("double", "double", 1e300, 1e300),
    ("nan", "double", math.nan, "NaN"),
    ("bytes", "bytes", b"\x00\xfb\xff\xfe", "APv//g=="),
    ("fixed", {"type": "fixed", "name": "Pair", "size": 2}, b"\xff\x00", "/wA="),
    ("enum", {"type": "enum", "name": "Way", "symbols": ["WEB", "DESK"]}, "DESK", "DESK"),
    ("absent", ["null", "string"], None, None),
    ("either", ["null", "string", "long"], 7, 7),
    (
        "party",
        [record("Firm", number="long"), record("Person", name="string")],
        {"name": "Bo"},
        {"name": "Bo"},
    ),
    (
        "map",
        {"type": "map", "values": {"type": "array", "items": ["null", "Way"]}},
        {TEXT: ["WEB", None], "": []},
        {TEXT: ["WEB", None], "": []},
    ),
    (
        "chain",
        record("Link", next=["null", "Link"]),
        {"next": {"next": None}},
        {"next": {"next": None}},
    ),
    ("debit", MONEY, Decimal("-0.05"), Decimal("-0.05")),
    ("large", ["null", MONEY], LARGE, LARGE),
    (
        "rate",
        logical("fixed", "decimal", name="Rate", size=8, precision=18, scale=4),
        Decimal("-1.2800"),
        Decimal("-1.2800"),
    ),
    ("uuid", logical("string", "uuid"), UUID(ACCOUNT), ACCOUNT),
    ("born", logical("int", "date"), date(1969, 7, 20), "1969-07-20"),
    ("opens", logical("int", "time-millis"), time(9, 0), 32_400_000),
    (
        "micros",
        logical("long", "timestamp-micros"),
        datetime(1969, 12, 31, 23, 59, 59, 999999, UTC),
        "1969-12-31T23:59:59.999999Z",
    ),
    (
        "local",
        logical("long", "local-timestamp-millis"),
        MOMENT.replace(tzinfo=None),
        1_705_314_605_123,
    ),
]
# How databases say that something has no end.
ENDLESS: list[Field] = [
    ("added_day", ["null", logical("int", "date")], date.max, "9999-12-31"),
    (
        "added_time",
        ["null", logical("long", "timestamp-millis")],
        datetime(9999, 12, 31, 23, 59, 59, tzinfo=UTC),
        "9999-12-31T23:59:59Z",
    ),
]


def plain(name: str, secure: Event | None = None) -> Event:
    """An event of the profile `mule`."""
    return {
        "id": name,
        "timeStamp": "2024-01-15T10:30:05.123Z",
        "agentID": {"id": "clerk-7"},
        "actionData": {"action": "transfer"},
        "secure": {"subject": f"client-{name}"} | (secure or {}),
    }


def send_logs(pipeline: Pipeline, compression: Compression, count: int) -> list[Event]:
    """Sends one batch, which the exporter has to send again, and gives what must be archived."""
    about: Event = {"service.name": f"shop-{compression.value}", "process.pid": 7}
    span = NonRecordingSpan(SpanContext(int(TRACE, 16), int(SPAN, 16), is_remote=False))
    wanted = []
    with front(pipeline) as proxy:
        exporter = OTLPLogExporter(
            endpoint=f"{pipeline.url('otel', proxy.server_port)}/v1/logs",
            headers={"authorization": f"Bearer {pipeline.token}"},
            compression=compression,
            timeout=60,
        )
        provider = LoggerProvider(resource=Resource(about))
        provider.add_log_record_processor(
            BatchLogRecordProcessor(exporter, schedule_delay_millis=600_000)
        )
        logger = provider.get_logger("audit", "1.2", attributes={"team": "cards"})
        for number in range(count):
            # The last two are alike in all, and are two events all the same.
            people = {"user.id": "clerk-7", "subject.id": f"client-{min(number, count - 2)}"}
            _, body, shown = ATTRIBUTES[min(number, count - 2) % len(ATTRIBUTES)]
            logger.emit(
                timestamp=1_705_314_605_123_456_789,
                observed_timestamp=1_705_314_606_000_000_000,
                context=set_span_in_context(span),
                severity_number=SeverityNumber.WARN,
                severity_text="WARN",
                event_name="account.read",
                body=body,
                attributes=people | {name: given for name, given, _ in ATTRIBUTES},
            )
            wanted.append(
                {
                    "timestamp": "2024-01-15T10:30:05.123456789Z",
                    "observedTimestamp": "2024-01-15T10:30:06Z",
                    "traceId": TRACE,
                    "spanId": SPAN,
                    "severityNumber": 13,
                    "severityText": "WARN",
                    "eventName": "account.read",
                    "body": shown,
                    "attributes": people | {name: value for name, _, value in ATTRIBUTES},
                    "resource": about,
                    "scope": {"name": "audit", "version": "1.2", "attributes": {"team": "cards"}},
                }
            )
        provider.shutdown()
    seen = [request[:2] for request in proxy.requests]
    encoding = "gzip" if compression == Compression.Gzip else ""
    require(seen == [(200, encoding)] * 2, f"the exporter sends its batch twice: {seen}")
    return wanted


def check_opentelemetry(pipeline: Pipeline) -> None:
    wanted = send_logs(pipeline, Compression.NoCompression, 40)
    wanted += send_logs(pipeline, Compression.Gzip, 40)
    pipeline.require_archived("otel", wanted, duplicates=80)
    found = pipeline.revealed("otel", "--subject=client-3", "--source=shop-gzip")
    require_same(found, [wanted[43]])

    variables = {
        "OTEL_EXPORTER_OTLP_LOGS_ENDPOINT": f"{pipeline.url('otel')}/v1/logs",
        "OTEL_EXPORTER_OTLP_LOGS_HEADERS": f"authorization=Bearer%20{pipeline.token}",
    }
    began = datetime.now(UTC)
    example = [sys.executable, str(ROOT / "examples/python/otel.py")]
    subprocess.run(example, env=environment() | variables, check=True)
    eventually("the example's event arrives", lambda: pipeline.accounted("otel") == 161)
    filters = "--actor=clerk-7 --subject=client-42 --type=account.transfer --outcome=success"
    (event,) = pipeline.revealed("otel", "--source=bank", *filters.split())
    happened = datetime.fromisoformat(event["timestamp"])
    require(began <= happened <= datetime.now(UTC), f"it has the time of its sending: {happened}")


def check_curl(pipeline: Pipeline) -> None:
    def post(accepted: int, body: bytes, *options: str, port: int | None = None) -> None:
        answer = pipeline.home / "answer"
        command = ["curl", "-q", "-sSf", "-o", str(answer), "--oauth2-bearer", pipeline.token]
        command += [*options, f"{pipeline.url('curl', port)}/events"]
        done = subprocess.run(command, input=body, capture_output=True, env=environment())
        require(done.returncode == 0, f"curl {options} succeeds: {done.stderr.decode()}")
        require(json.loads(answer.read_text()) == {"accepted": accepted}, answer.read_text())

    def lines(events: list[Event]) -> bytes:
        return "".join(json.dumps(it, ensure_ascii=False) + "\n" for it in events).encode()

    events = [plain(f"curl-{number}", {"note": TEXT}) for number in range(12)]
    # curl asks before it sends over a megabyte.
    events[3]["secure"]["note"] = "long " * 300_000
    # Only the request's key can tell that these are sent again.
    for event in events[10:]:
        del event["id"]
    post(1, json.dumps(events[0], indent=2).encode(), "--data", "@-")
    post(2, json.dumps(events[1:3]).encode(), "--json", "@-")
    post(2, lines(events[3:5]), "--data-binary", "@-")
    post(2, lines(events[5:7]), "--request", "POST", "--upload-file", "-")
    packed = ["--header", "Content-Encoding: gzip", "--data-binary", "@-"]
    post(3, gzip.compress(lines(events[7:10])), *packed)
    with front(pipeline) as proxy:
        again = ["--retry", "1", "--header", "Idempotency-Key: batch-1", "--data-binary", "@-"]
        post(2, lines(events[10:]), *again, port=proxy.server_port)
    pipeline.require_archived("curl", events, duplicates=2)


class Team:
    """Publishes to its own topic as it would without Sealtrail."""

    def __init__(self, brokers: str, topic: str, registry: str) -> None:
        self.topic, self.registry = topic, SchemaRegistryClient({"url": registry})
        admin = AdminClient({"bootstrap.servers": brokers})
        admin.create_topics([NewTopic(topic, PARTITIONS, 1)])[topic].result(60)
        self.producer = Producer({"bootstrap.servers": brokers, "enable.idempotence": True})

    def frame(self, serializer: Serializer, event: Event) -> bytes:
        framed = serializer(event, SerializationContext(self.topic, MessageField.VALUE))
        require(framed and framed[0] == 0, "the message is framed")
        return bytes(framed or b"")

    def avro(self, name: str, fields: list[Field]) -> list[Message]:
        """Registers a version of the topic's schema, and gives messages in it."""
        schema = record(
            "org.example.Transfer",
            id="string",
            timeStamp=logical("long", "timestamp-millis"),
            agentID=record("Agent", id="string"),
            actionData={"type": "map", "values": "string"},
            secure=record("Secure", subject="string", **{it[0]: it[1] for it in fields}),
        )
        for field in schema["fields"][-1]["type"]["fields"]:
            if field["name"].startswith("added"):
                field["default"] = None
        serializer = AvroSerializer(self.registry, json.dumps(schema))
        given, shown = ({it[0]: it[at] for it in fields} for at in (2, 3))
        names = [f"{name}-{number}" for number in range(2 * PARTITIONS)]
        return [
            (self.frame(serializer, plain(it, given) | {"timeStamp": MOMENT}), plain(it, shown))
            for it in names
        ]

    def json(self) -> list[Message]:
        schema = {
            "$schema": "http://json-schema.org/draft-07/schema#",
            "title": "Transfer",
            "type": "object",
            "required": ["id", "timeStamp"],
        }
        by_title = {"subject.name.strategy": lambda _context, title: title}
        serializer = JSONSerializer(json.dumps(schema), self.registry, conf=by_title)
        secure = {"note": TEXT, "items": [{"sum": 0.1, "count": 2**63 - 1}, None]}
        events = [plain(f"json-{number}", secure) for number in range(2 * PARTITIONS)]
        return [(self.frame(serializer, event), event) for event in events]

    def publish(self, messages: list[Message]) -> list[Event]:
        errors: list[object] = []
        for number, (framed, _) in enumerate(messages):
            self.producer.produce(
                self.topic,
                framed,
                partition=number % PARTITIONS,
                on_delivery=lambda error, _message: errors.append(error),
            )
        self.producer.flush(60)
        require(errors == [None] * len(messages), f"Kafka stores each message: {errors}")
        return [event for _, event in messages]


def check_registry(pipeline: Pipeline, team: Team, apicurio: subprocess.Popen[bytes]) -> None:
    first = team.avro("first", FIELDS)
    team.registry.set_compatibility(f"{team.topic}-value", "BACKWARD")
    # A field goes, one widens, one moves, and one is added.
    evolved = [it for it in FIELDS[1:] + FIELDS[:1] if it[0] not in ("flag", "int")]
    evolved += [("int", "long", 2**40, 2**40), ("added", ["null", "string"], "new", "new")]
    second = team.avro("second", evolved)
    wanted = team.publish(first[:3] + second + team.json() + first[3:])
    team.publish(first[:3])
    pipeline.require_archived("team", wanted, duplicates=3)
    require_same(pipeline.revealed("team", "--subject=client-second-1"), [second[1][1]])

    third = team.avro("third", [*evolved, ("added_later", ["null", "long"], 1, 1)])
    ids = {messages[0][0][1:5] for messages in (first, second, third)}
    require(len(ids) == 3, "each version has an id of its own")
    before = pipeline.verified("team")
    apicurio.send_signal(signal.SIGSTOP)
    wanted += team.publish(third)

    def is_stalled() -> bool:
        status, reason = pipeline.readiness("assemble")
        return status == 503 and "the schema registry does not answer" in reason

    eventually("the assembler says why it stalls", is_stalled)
    # Another trail flows meanwhile. By the time that it is archived, a rejection would be too.
    check_curl(pipeline)
    require(pipeline.verified("team") == before, "the stalled trail has rejected nothing")
    apicurio.send_signal(signal.SIGCONT)
    pipeline.require_archived("team", wanted, duplicates=3)
    eventually("the assembler is ready again", lambda: pipeline.readiness("assemble")[0] == 200)

    wanted += team.publish(team.avro("endless", evolved + ENDLESS))
    pipeline.require_archived("team", wanted, duplicates=3)


def check(binary: str, home: Path) -> None:
    pipeline = Pipeline(binary, home, os.environ["TEST_KAFKA"], os.environ["TEST_S3"])
    (port,) = free_ports(1)
    registry = f"http://{HOST}:{port}/apis/ccompat/v6"
    jar = Path(os.environ["TEST_TOOLS"]) / "apicurio/target/apicurio-runner.jar"
    options = f"""-Xmx512m -XX:+UseSerialGC -XX:TieredStopAtLevel=1 -Dregistry.enable.sentry=false
        -Dquarkus.http.host={HOST} -Dquarkus.http.port={port}"""
    team = Team(pipeline.kafka, f"team.{pipeline.name}", registry)
    trails: dict[str, dict[str, object]] = {
        "otel": {"profile": "otel", "partitions": 2, "intake": "sealed"},
        "curl": {"profile": "mule", "partitions": 2},
        "team": {"profile": "mule", "topic": team.topic, "schema_registry": registry},
    }
    java = ["java", *options.split(), "-jar", str(jar)]
    with running(home / "apicurio", java, port) as apicurio, pipeline.serving(trails):
        check_opentelemetry(pipeline)
        check_registry(pipeline, team, apicurio)
        pipeline.require_locked()


if __name__ == "__main__":
    # The clients in this process would obey these.
    for variable in list(os.environ):
        if variable.startswith("OTEL_") or variable.lower().endswith("_proxy"):
            del os.environ[variable]
    with tempfile.TemporaryDirectory() as folder:
        check(sys.argv[1], Path(folder))
    print("The OpenTelemetry SDK, curl and Confluent's serializers had each event archived once.")
