"""Sends one audit event with the OpenTelemetry SDK, which these variables point at `ingest`:

OTEL_EXPORTER_OTLP_LOGS_ENDPOINT=http://127.0.0.1:8081/v1/trails/TRAIL/v1/logs
OTEL_EXPORTER_OTLP_LOGS_HEADERS=authorization=Bearer%20TOKEN
"""

from opentelemetry.exporter.otlp.proto.http.log_exporter import OTLPLogExporter
from opentelemetry.sdk.logs import LoggerProvider
from opentelemetry.sdk.logs.export import SimpleLogRecordProcessor
from opentelemetry.sdk.resources import Resource

provider = LoggerProvider(resource=Resource.create({"service.name": "bank"}))
# This one sends before `emit` returns. The batching one drops records when its queue is full.
provider.add_log_record_processor(SimpleLogRecordProcessor(OTLPLogExporter()))
provider.get_logger("audit").emit(
    event_name="account.transfer",
    attributes={"user.id": "clerk-7", "subject.id": "client-42", "event.outcome": "success"},
)
provider.shutdown()
