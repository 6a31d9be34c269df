"""An HTTP proxy in front of the S3 server, which mistreats requests when it is told to."""

import socket
import struct
import threading
import time
from collections import Counter, deque
from contextlib import closing, suppress
from http.client import HTTPConnection, HTTPException
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlparse

from plan import Fault
from servers import HOST

ERRORS = [(500, "InternalError"), (502, "BadGateway"), (503, "SlowDown")]
FRAMING = {"connection", "content-length", "transfer-encoding"}


class Proxy(ThreadingHTTPServer):
    request_queue_size = 128

    def __init__(self, upstream: str) -> None:
        super().__init__((HOST, 0), Relay)
        self.upstream = urlparse(upstream).netloc
        self.url = f"http://{HOST}:{self.server_port}"
        # How many requests each fault has met.
        self.struck: Counter[Fault] = Counter()
        self.waiting: deque[Fault] = deque()
        self.lock = threading.Lock()
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def arm(self, fault: Fault) -> None:
        """A fault waits for its requests, so that a quiet moment does not waste it."""
        with self.lock:
            self.waiting.extend([fault] * (1 + fault.pick % 5))

    def take(self, method: str) -> Fault | None:
        with self.lock:
            if not self.waiting:
                return None
            fault = self.waiting[0]
            # Each fault begins at a write, and only a write's reply is worth dropping.
            if method != "PUT" and (fault not in self.struck or fault.action == "drop-reply"):
                return None
            self.struck[fault] += 1
            return self.waiting.popleft()


class Relay(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    server: Proxy

    def handle(self) -> None:
        # Clients are killed at any moment.
        with suppress(OSError, HTTPException):
            super().handle()

    def relay(self) -> None:
        fault = self.server.take(self.command)
        length = int(self.headers.get("content-length", 0))
        if fault and fault.action == "cut":
            self.rfile.read(length // 2)
            return self.reset()
        body = self.rfile.read(length)
        if len(body) < length:
            return self.reset()
        if fault and fault.action == "5xx":
            status, code = ERRORS[fault.pick % len(ERRORS)]
            error = f"<Error><Code>{code}</Code></Error>".encode()
            return self.answer(status, [], error, len(error))
        if fault and fault.action == "delay":
            # The request still arrives if its sender has died or lost the partition meanwhile.
            time.sleep(fault.seconds)
        with closing(HTTPConnection(self.server.upstream, timeout=60)) as upstream:
            # The Host header is signed, so it goes on unchanged like the rest.
            upstream.request(self.command, self.path, body or None, dict(self.headers))
            reply = upstream.getresponse()
            content = reply.read()
        if fault and fault.action == "drop-reply":
            return self.reset()
        headers = [header for header in reply.getheaders() if header[0].lower() not in FRAMING]
        size = int(reply.getheader("content-length", len(content)))
        self.answer(reply.status, headers, content, size)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = relay

    def answer(self, status: int, headers: list[tuple[str, str]], body: bytes, size: int) -> None:
        self.send_response_only(status)
        for name, value in [*headers, ("Content-Length", str(size))]:
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    def reset(self) -> None:
        self.connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self.close_connection = True
