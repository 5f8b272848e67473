"""Fixtures that all tests share, among them one Dask cluster and one S3 server, on loopback."""

import logging
import os
import sys

import numpy as np
import pytest

from dsubmod.runtime import local_client
from dsubmod.stores import chunks

_running_clients = []


def pytest_configure():
    # No test may use real credentials or ask the cloud's metadata service for some.
    for variable in ("AWS_PROFILE", "AWS_SESSION_TOKEN"):
        os.environ.pop(variable, None)
    os.environ.update(
        AWS_ACCESS_KEY_ID="testing",
        AWS_SECRET_ACCESS_KEY="testing",
        AWS_DEFAULT_REGION="us-east-1",
        AWS_EC2_METADATA_DISABLED="true",
    )


def pytest_runtest_setup(item):
    if item.get_closest_marker("embeds") and sys.version_info >= (3, 15):
        pytest.importorskip("onnxruntime", reason="onnxruntime has no wheel for this Python")


@pytest.fixture(scope="session")
def client():
    """A client of two worker processes. It is not Dask's default client: pass it on."""
    with local_client(2) as client:
        _running_clients.append(client)
        yield client
        _running_clients.remove(client)


@pytest.fixture(scope="session")
def s3_url():
    """The URL of a bucket that `client`'s workers and child processes reach too.

    The whole session shares it, so give each test a prefix of its own.
    """
    import s3fs
    from moto.server import ThreadedMotoServer

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = ThreadedMotoServer(ip_address="127.0.0.1", port=0, verbose=False)
    server.start()
    endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"

    def use_server():
        os.environ.update(AWS_ENDPOINT_URL=endpoint, AWS_ENDPOINT_URL_S3=endpoint)

    use_server()
    for running in _running_clients:
        running.run(use_server)
    s3fs.S3FileSystem(skip_instance_cache=True).mkdir("dsubmod-test")
    yield "s3://dsubmod-test"
    server.stop()


@pytest.fixture
def small_chunks(monkeypatch):
    """Chunks of 512 bytes, so that a few rows span several."""
    monkeypatch.setattr(chunks, "CHUNK_BYTES", 512)


@pytest.fixture
def rows():
    return np.random.default_rng(0).normal(size=(100, 6)).astype(np.float32)


@pytest.fixture
def contents():
    """Every file under a folder with its bytes, to show that nothing changed."""
    return lambda folder: {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
