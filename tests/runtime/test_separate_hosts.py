"""Jobs on hosts that share nothing but a network, with all their files on S3."""

import json
import os
import sys

import numpy as np
import psutil
import pytest
from hosts import ADDRESSES, BUCKET, SCHEDULER, WORKERS, Unavailable, separate_hosts
from workflow_helpers import blobs, wait_for

import dsubmod as ds

N_ITEMS, BUDGET = 34_000, 300  # two groups, and a link
DATA = f"{BUCKET}/data.zarr"
# One process runs all of the driver's jobs, a line each, which saves its start for each of them.
DRIVER = f"""
import json, sys
import distributed, numpy as np, zarr, dsubmod as ds
from dsubmod.runtime import storage
zarr.create_array("{DATA}", data=np.load("data.npy"), chunks=(8000, 8))
client = distributed.Client("{SCHEDULER}", timeout=120, set_as_default=False)
client.wait_for_workers(2, timeout=120)
for line in sys.stdin:
    try:
        answer = {{"result": eval(line)}}
    except Exception as error:
        answer = {{"error": repr(error)}}
    print(json.dumps(answer), flush=True)
"""


@pytest.fixture(scope="module")
def hosts(tmp_path_factory):
    give_up = pytest.fail if os.environ.get("DSUBMOD_REQUIRE_HOSTS") else pytest.skip
    before = set(psutil.Process().children(recursive=True))
    try:
        with separate_hosts(tmp_path_factory.mktemp("hosts")) as hosts:
            yield hosts
            started = set(psutil.Process().children(recursive=True)) - before
    except Unavailable as reason:
        give_up(str(reason))
    assert started
    assert [process for process in started if process.is_running()] == []


class Driver:
    """Evaluates Python on the driver's host."""

    def __init__(self, hosts):
        self._process = hosts.start("driver", sys.executable, "-c", DRIVER)

    def start(self, expression):
        print(expression, file=self._process.stdin, flush=True)

    def finish(self):
        answer = json.loads(self._process.stdout.readline())
        if "error" in answer:
            raise RuntimeError(answer["error"])
        return answer["result"]

    def __call__(self, expression):
        self.start(expression)
        return self.finish()

    def start_workflow(self, name):
        flow = {
            "input": DATA,
            "run_folder": f"{BUCKET}/{name}.run",
            "cluster": {"type": "scheduler", "address": SCHEDULER},
            "selection": {"main": {"budget": BUDGET, "output": f"{BUCKET}/{name}.csv"}},
        }
        self.start(f"ds.run_workflow({flow})['status']")

    def picks_of_workflow(self, name):
        assert self.finish() == "succeeded"
        lines = self(f"storage.read_bytes('{BUCKET}/{name}.csv').decode()").splitlines()
        place = lines[0].split(",").index("index")
        return [int(line.split(",")[place]) for line in lines[1:]]


@pytest.fixture(scope="module")
def driver(hosts, tmp_path_factory):
    path = tmp_path_factory.mktemp("data") / "data.npy"
    np.save(path, blobs(N_ITEMS))
    hosts.copy(path, "driver")
    return Driver(hosts)


@pytest.fixture(scope="module")
def expected(driver):  # which starts meanwhile
    selection = ds.select(blobs(N_ITEMS), BUDGET)
    assert "link" in selection.timings
    return selection.indices.tolist()


@pytest.fixture(autouse=True)
def calm_server(hosts, driver, expected):
    driver("None")
    hosts.s3(do="behave")
    hosts.s3(do="count")


def test_no_host_sees_the_files_of_another_or_has_a_way_out(hosts, tmp_path):
    folders = ["/tmp", "/var/tmp", "/dev/shm", "/tmp/home"]
    for host in ADDRESSES:
        hosts.run(host, "touch", *(f"{folder}/mark-of-{host}" for folder in folders))
    for host in ADDRESSES:
        marks = hosts.run(host, "find", *folders, "-maxdepth", "1", "-name", "mark-of-*").split()
        assert marks == [f"{folder}/mark-of-{host}" for folder in folders]
        assert hosts.start(host, "test", "-e", tmp_path).wait() == 1
        (route,) = hosts.run(host, "ip", "route").splitlines()
        assert route.startswith("192.0.2.0/24 ")
    assert hosts.run("switch", "ip", "route") == ""


@pytest.mark.parametrize(
    ("arguments", "advice"),
    [
        (f"'data.npy', 30, scratch='{BUCKET}'", "put it on storage that all workers share"),
        (f"'{DATA}', 30, scratch='/tmp'", "set scratch= to a folder or URL that all workers share"),
    ],
)
def test_a_path_on_the_driver_alone_is_refused(driver, arguments, advice):
    with pytest.raises(RuntimeError, match=f"cannot see /tmp.*{advice}"):
        driver(f"ds.select({arguments}, client=client)")


def test_they_give_the_picks_of_a_local_run(hosts, driver, expected):
    before = driver(f"storage.list_files('{BUCKET}')")
    hosts.s3(do="count")
    # One worker could do so short a job alone, so it is kept waiting until the other has joined.
    hosts.s3(do="hold", pattern="PUT .*/run-0,")
    driver.start(f"ds.select('{DATA}', {BUDGET}, client=client).indices.tolist()")
    waiting, requests = hosts.s3(do="await_held", seconds=120), []
    (other,) = {ADDRESSES[host] for host in WORKERS} - {waiting}

    def other_has_written():
        requests.extend(hosts.s3(do="count"))
        return any(r["address"] == other and r["operation"] == "PUT" for r in requests)

    wait_for(other_has_written)
    hosts.s3(do="behave")
    assert driver.finish() == expected

    requests += hosts.s3(do="count")
    to_driver = sum(r["sent"] for r in requests if r["address"] == ADDRESSES["driver"])
    assert to_driver < blobs(N_ITEMS).nbytes / 4
    assert driver(f"storage.list_files('{BUCKET}')") == before


def test_the_picks_are_the_same_when_s3_answers_503(hosts, driver, expected):
    hosts.s3(do="refuse", first=1, every=15)
    driver.start_workflow("busy")
    assert driver.picks_of_workflow("busy") == expected

    refused = [request for request in hosts.s3(do="count") if request["status"] == 503]
    assert {request["operation"] for request in refused} == {"GET", "HEAD", "LIST", "PUT", "POST"}
    assert {r["address"] for r in refused} == {ADDRESSES[host] for host in ("driver", *WORKERS)}
    assert driver(f"storage.list_files('{BUCKET}/busy.run/checkpoints')") == []


# Last, as the worker does not come back.
def test_the_picks_are_the_same_when_a_workers_link_is_cut(hosts, driver, expected):
    # A task has written its nominees, and waits for the server to take its record.
    hosts.s3(do="hold", pattern="PUT .*/done,run-0,")
    driver.start_workflow("cut")
    address = hosts.s3(do="await_held", seconds=120)
    hosts.cut_link(next(host for host in WORKERS if ADDRESSES[host] == address))
    hosts.s3(do="behave")
    assert driver.picks_of_workflow("cut") == expected

    (left,) = driver("list(client.nthreads())")
    assert address not in left
