"""A web server and an FTP server on loopback, each over a local folder."""

import http.server
import io
import logging
import os
import re
import threading
import warnings
from base64 import b64encode
from contextlib import contextmanager
from urllib.parse import urlsplit

PASSWORD = "hunter2"


@contextmanager
def web_server(root, *, ranges=False, listings=False, dates=True, query="", login=False, busy=None):
    """Yield the URL of `root`, and the list of the methods that the server is asked for.

    With `query` or `login` it refuses requests without them, and like a private bucket it then
    answers 403 for what is missing. It answers 503 whenever `busy()` is true.
    """
    methods = []

    class Handler(http.server.SimpleHTTPRequestHandler):
        def __init__(self, *arguments):
            super().__init__(*arguments, directory=str(root))

        def log_message(self, *arguments):
            pass

        def parse_request(self):
            parsed = super().parse_request()
            methods.append(self.command)
            return parsed

        def send_header(self, name, value):
            if dates or name != "Last-Modified":
                super().send_header(name, value)

        def list_directory(self, path):
            return super().list_directory(path) if listings else self.send_error(404)

        def send_head(self):
            path = self.translate_path(self.path)
            expected = "Basic " + b64encode(f"ann:{PASSWORD}".encode()).decode()
            if busy and busy():
                return self.send_error(503)
            if login and self.headers["Authorization"] != expected:
                return self.send_error(401)
            if query and not (urlsplit(self.path).query == query and os.path.isfile(path)):
                return self.send_error(403)
            wanted = re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers["Range"] or "")
            if not (ranges and wanted and os.path.isfile(path)):
                return super().send_head()
            with open(path, "rb") as file:
                content = file.read()
            start, last = int(wanted[1]), min(int(wanted[2] or len(content)), len(content) - 1)
            if start >= len(content):
                return self.send_error(416)
            self.send_response(206)
            self.send_header("Content-Range", f"bytes {start}-{last}/{len(content)}")
            self.send_header("Content-Length", str(last + 1 - start))
            self.end_headers()
            return io.BytesIO(content[start : last + 1])

    server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    server.handle_error = lambda *_: None  # readers hang up once they have seen enough
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    try:
        yield f"http://{f'ann:{PASSWORD}@' * login}127.0.0.1:{server.server_port}", methods
    finally:
        server.shutdown()
        server.server_close()


@contextmanager
def ftp_server(root):
    """Yield the URL of `root`, with a login that may write."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        from pyftpdlib.authorizers import DummyAuthorizer
        from pyftpdlib.handlers import FTPHandler
        from pyftpdlib.ioloop import IOLoop
        from pyftpdlib.servers import FTPServer

    class Handler(FTPHandler):
        authorizer = DummyAuthorizer()
        auth_failed_timeout = 0.001

    logging.getLogger("pyftpdlib").addHandler(logging.NullHandler())
    logging.getLogger("pyftpdlib").setLevel(logging.ERROR)
    Handler.authorizer.add_user("ann", PASSWORD, str(root), perm="elradfmw")
    server, stop = FTPServer(("127.0.0.1", 0), Handler, IOLoop()), threading.Event()

    def serve():
        while not stop.is_set():
            server.ioloop.loop(0.01, blocking=False)
        server.close_all()

    thread = threading.Thread(target=serve, daemon=True)
    thread.start()
    try:
        yield f"ftp://ann:{PASSWORD}@127.0.0.1:{server.address[1]}"
    finally:
        stop.set()
        thread.join()
