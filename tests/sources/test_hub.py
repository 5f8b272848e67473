"""Fetching a model from a stand-in for the Hugging Face hub, on loopback, that can fail."""

import hashlib
import http.server
import json
import threading
import time
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import unquote, urlsplit

import numpy as np
import pytest
from huggingface_hub import constants, file_download, hf_hub_download

from dsubmod.sources.embedding import files
from dsubmod.sources.embedding.encoder import Encoder

pytestmark = pytest.mark.embeds

MODELS = Path(__file__).parent / "models"
NAME, COMMIT = "some/model", "c" * 40
CONTENTS = {
    path.relative_to(MODELS / "roberta").as_posix(): path.read_bytes()
    for path in (MODELS / "roberta").rglob("*")
    if path.is_file()
}
HANG_UP = 0  # in place of a status


class Hub(http.server.BaseHTTPRequestHandler):
    """Serves one model. While the server's `failure` is set, listings get that status."""

    def do_GET(self):
        path = unquote(urlsplit(self.path).path)
        if "/resolve/" in path:
            self.answer(CONTENTS[path.split("/", 5)[5]])
        elif self.server.failure == HANG_UP:
            return
        elif self.server.failure:
            self.send_error(self.server.failure)
        elif "/tree/" in path:
            tree = [
                {"type": "file", "path": name, "size": len(content), "oid": digest(content)}
                for name, content in CONTENTS.items()
            ]
            self.answer(json.dumps(tree).encode())
        else:
            siblings = [{"rfilename": name} for name in CONTENTS]
            self.answer(json.dumps({"id": NAME, "sha": COMMIT, "siblings": siblings}).encode())

    do_HEAD = do_GET

    def answer(self, content):
        self.send_response(200)
        self.send_header("X-Repo-Commit", COMMIT)
        self.send_header("ETag", digest(content))
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(content)

    def log_message(self, *arguments):
        pass


def digest(content):
    return hashlib.sha1(content).hexdigest()


@pytest.fixture
def hub(tmp_path, monkeypatch):
    """The server, which notes dsubmod's `pauses`, and recovers after `outage` of them."""
    server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Hub)
    server.failure, server.outage, server.pauses = None, None, []

    def sleep(seconds):
        server.pauses.append(seconds)
        if len(server.pauses) == server.outage:
            server.failure = None

    url = f"http://127.0.0.1:{server.server_port}"
    template = url + "/{repo_id}/resolve/{revision}/{filename}"
    monkeypatch.setattr(constants, "ENDPOINT", url)
    monkeypatch.setattr(constants, "HUGGINGFACE_CO_URL_TEMPLATE", template)
    # Old releases keep a copy, by which they would ask the real hub.
    monkeypatch.setattr(file_download, "HUGGINGFACE_CO_URL_TEMPLATE", template, raising=False)
    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path))
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", False)
    monkeypatch.setattr(files, "time", SimpleNamespace(sleep=sleep))
    hurried = SimpleNamespace(**{**vars(time), "sleep": lambda seconds: None})
    monkeypatch.setattr("huggingface_hub.utils._http.time", hurried)  # its own repeats
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    yield server
    server.shutdown()
    server.server_close()


@pytest.mark.parametrize("cached", [None, "tokenizer.json", "model.safetensors"])
@pytest.mark.parametrize("failure", [429, 503, HANG_UP])
def test_the_whole_model_arrives_after_an_outage(failure, cached, hub):
    if cached:  # as another library, or an interrupted run, leaves it
        hf_hub_download(NAME, cached)
    hub.failure, hub.outage = failure, 2
    texts = json.loads((MODELS / "texts.json").read_text("utf-8"))
    vectors, _ = Encoder(files.find_model(NAME))(texts)
    np.testing.assert_allclose(vectors, np.load(MODELS / "vectors.npz")["roberta"], atol=2e-5)


def test_a_cached_model_is_not_kept_waiting(hub):
    first = files.find_model(NAME)
    hub.failure = 503
    assert files.find_model(NAME) == first
    assert hub.pauses == []


@pytest.mark.parametrize(
    ("name", "failure", "n_pauses"),
    [(NAME, 503, 2), (NAME, 401, 0), (NAME, 404, 0), ("a b", None, 0)],
)
def test_only_what_may_pass_is_tried_again_and_not_for_ever(name, failure, n_pauses, hub):
    hub.failure = failure
    with pytest.raises(ValueError, match="cannot get the model"):
        files.find_model(name)
    assert len(hub.pauses) == n_pauses
