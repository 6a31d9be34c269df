"""Publishes one audit event with confluent-kafka: publish.py BROKERS TRAIL"""

import json
import sys
import uuid
from datetime import UTC, datetime

from confluent_kafka import Producer

brokers, trail = sys.argv[1:]
event_id = str(uuid.uuid4())
event = {
    "id": event_id,
    "timeStamp": datetime.now(UTC).isoformat(),
    "agentID": {"id": "python"},
    "actionData": {"action": "transfer"},
    "secure": {"account": "XX00 0000 0000"},
}

errors: list[object] = []
producer = Producer({"bootstrap.servers": brokers, "enable.idempotence": True})
# With the id as its key, a repeat reaches the same partition and counts as a duplicate.
producer.produce(
    f"audit.raw.{trail}",
    key=event_id,
    value=json.dumps(event),
    on_delivery=lambda error, _message: errors.append(error),
)
producer.flush(30)
if errors != [None]:
    sys.exit(f"the event was not stored: {errors}")
