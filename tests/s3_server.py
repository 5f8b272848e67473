"""An S3 server (moto) that counts its traffic and fails on request: `s3_server.py ADDRESS`.

Each line of input is an order in JSON, `{"do": METHOD, ...}` with a method of `Front` and its
arguments, and gets a line in answer.
"""

import io
import itertools
import json
import logging
import re
import sys
import threading
from collections import Counter

from moto.server import create_backend_app
from werkzeug.serving import make_server
from werkzeug.wrappers import Request, Response

# S3 has two codes for 503. s3fs repeats a request only after the first.
_ERRORS = itertools.cycle(
    f"<Error><Code>{code}</Code><Message>Try again.</Message></Error>"
    for code in ("SlowDown", "ServiceUnavailable")
)


class Front:
    """Stands before moto. It knows a request by the line "ADDRESS OPERATION PATH"."""

    def __init__(self, backend):
        self._backend, self._lock = backend, threading.Lock()
        self._requests = []
        self._holding, self._released = threading.Event(), threading.Event()
        self.behave()

    def behave(self):
        """End all faults."""
        self._refuses = lambda line: False
        self._held = None
        self._released.set()

    def count(self):
        """Return the requests since the last call."""
        with self._lock:
            requests, self._requests = self._requests, []
        return requests

    def refuse(self, first, every):
        """Answer 503 to each host's `first` requests of each operation, then to one in `every`."""
        seen = Counter()

        def refuses(line):
            kind = tuple(line.split()[:2])
            seen[kind] += 1
            return seen[kind] <= first or seen[kind] % every == 0

        self._refuses = refuses

    def hold(self, pattern):
        """Keep the next request that matches waiting until `behave`."""
        self._holding.clear()
        self._released.clear()
        self._held = pattern

    def await_held(self, seconds):
        """Return the address that the waiting request is from, or None if none comes."""
        return self._held_address if self._holding.wait(seconds) else None

    def __call__(self, environ, start_response):
        request = Request(environ)
        body = request.get_data()
        operation = "LIST" if "list-type" in request.args else request.method
        line = f"{request.remote_addr} {operation} {request.path}"
        with self._lock:
            refused = self._refuses(line)
            held = self._held and re.search(self._held, line)
            if held:
                self._held, self._held_address = None, request.remote_addr
                self._holding.set()
        if held:
            self._released.wait()
        if refused:
            response = Response(next(_ERRORS), 503, mimetype="application/xml")
        else:
            environ["wsgi.input"] = io.BytesIO(body)
            response = Response.from_app(self._backend, environ, buffered=True)
        record = {"address": request.remote_addr, "operation": operation, "path": request.path}
        sent = 0 if operation == "HEAD" else len(response.get_data())
        with self._lock:
            self._requests.append(
                record | {"status": response.status_code, "received": len(body), "sent": sent}
            )
        return response(environ, start_response)


if __name__ == "__main__":
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    backend = create_backend_app("s3")
    backend.test_client().put("/bucket")
    front = Front(backend)
    server = make_server(sys.argv[1], 9000, front, threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    for order in map(json.loads, sys.stdin):
        print(json.dumps(getattr(front, order.pop("do"))(**order)), flush=True)
