"""The runner, on threads and on a real cluster."""

import io
import json
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import dask
import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster
from threadpoolctl import threadpool_info

import dsubmod
from dsubmod.runtime import (
    ClusterError,
    Runner,
    available_memory,
    connect,
    cpu_count,
    format_bytes,
    heartbeat,
    in_threads,
    local_client,
    progress_bar,
    resources,
)


@pytest.fixture(params=["threads", "cluster"])
def runner(request):
    with Runner(
        request.getfixturevalue("client") if request.param == "cluster" else None
    ) as runner:
        yield runner


@pytest.fixture
def empty_cluster():
    with LocalCluster(
        n_workers=0,
        processes=False,
        threads_per_worker=2,
        memory_limit="4GB",
        host="127.0.0.1",
        protocol="tcp",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
    ) as cluster:
        yield cluster


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


class TestMap:
    def test_results_come_in_order(self, runner):
        def square_slowly(i):
            time.sleep(0.05 * (i == 0))
            return i * i

        assert runner.map("p", square_slowly, [(i,) for i in range(9)]) == [i * i for i in range(9)]
        assert runner.map("p", square_slowly, []) == []

    def test_arguments_that_look_like_dask_tasks_arrive_untouched(self, runner):
        arguments = ((len, [1, 2]), ("dsubmod", 0), {"a": (1,)}, None)
        assert runner.map("p", lambda *given: given, [arguments]) == [arguments]

    def test_a_repeated_call_sees_a_changed_file(self, runner, tmp_path):
        for text in ("old", "new"):
            (tmp_path / "file").write_text(text)
            assert runner.map("p", Path.read_text, [(tmp_path / "file",)]) == [text]

    def test_shared_argument(self, runner):
        table = runner.share({"squares": np.arange(5) ** 2})
        tasks = [(i, table) for i in range(5)]
        assert runner.map("p", lambda i, table: table["squares"][i], tasks) == [0, 1, 4, 9, 16]

    def test_a_failure_is_raised_as_it_is_and_stops_running_tasks(self, client, tmp_path):
        def spin_or_fail(folder, fails):
            if fails:
                while not (folder / "started").exists():
                    time.sleep(0.01)
                raise KeyError("row 7")
            (folder / "started").touch()
            try:
                for _ in range(6000):
                    heartbeat()
                    time.sleep(0.01)
            except BaseException:
                (folder / "stopped").touch()
                raise

        for name, chosen in [("threads", None), ("cluster", client)]:
            folder = tmp_path / name
            folder.mkdir()
            with (
                dask.config.set(num_workers=2),
                Runner(chosen) as runner,
                pytest.raises(KeyError, match="row 7"),
            ):
                runner.map("p", spin_or_fail, [(folder, False), (folder, True)])
            wait_until((folder / "stopped").exists)

    def test_tasks_use_one_blas_thread_and_do_not_nest_pools(self, runner):
        def look():
            blas = {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}
            threads = set(in_threads(lambda _: threading.get_ident(), range(4)))
            return blas <= {1}, threads == {threading.get_ident()}, Runner().distributed

        before = threadpool_info()
        assert runner.map("p", look, [()]) == [(True, True, False)]
        assert threadpool_info() == before

    def test_nested_phases_are_not_counted_twice(self, monkeypatch):
        clock = iter([0.0, 1.0, 3.0, 7.0])
        monkeypatch.setattr(time, "perf_counter", lambda: next(clock))
        with Runner() as runner, runner.phase("outer"), runner.phase("inner"):
            pass
        assert runner.timings == {"outer": 5.0, "inner": 2.0}

    def test_in_threads_keeps_order_and_raises(self):
        assert in_threads(lambda i: -i, range(20)) == [-i for i in range(20)]
        with pytest.raises(ZeroDivisionError):
            in_threads(lambda i: 1 / i, [1, 0, 2])

    def test_ctrl_c_ends_tasks_that_would_never_end(self):
        script = (
            "import time, dsubmod.runtime as rt\n"
            "def spin():\n"
            "    print(flush=True)\n"
            "    while True: rt.heartbeat(); time.sleep(0.01)\n"
            "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
            "rt.Runner().map('p', spin, [()] * 4)"
        )
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        with subprocess.Popen([sys.executable, "-c", script], **pipes) as process:
            try:
                process.stdout.readline()
                process.send_signal(signal.SIGINT)
                assert b"KeyboardInterrupt" in process.communicate(timeout=60)[1]
            finally:
                process.kill()


class TestCluster:
    def test_everything_listens_on_loopback(self, client):
        pids = [os.getpid(), *client.run(os.getpid).values()]
        sockets = [socket for pid in pids for socket in psutil.Process(pid).net_connections()]
        assert {socket.laddr.ip for socket in sockets if socket.status == "LISTEN"} == {"127.0.0.1"}

    def test_the_active_client_is_used_and_sized(self, empty_cluster):
        empty_cluster.scale(1)
        with Client(empty_cluster), Runner() as runner:
            assert (runner.distributed, runner.n_threads) == (True, 2)
            assert runner.task_memory == 2 * 10**9  # half of the worker's, whatever its threads
        assert not Runner().distributed

    def test_no_worker_is_an_error(self, empty_cluster):
        with (
            dask.config.set({"dsubmod.worker-timeout": "200ms"}),
            connect(empty_cluster.scheduler_address) as client,
            pytest.raises(ClusterError, match=r"no worker for 0\.2 s"),
        ):
            Runner(client).check_workers([])

    def test_an_adaptive_cluster_is_woken_from_zero(self, empty_cluster):
        empty_cluster.adapt(minimum=0, maximum=1, interval="50ms", wait_count=1000)
        with connect(empty_cluster.scheduler_address) as client:
            assert Runner(client).n_threads == 2

    def test_a_lost_scheduler_is_an_error(self, empty_cluster):
        with connect(empty_cluster.scheduler_address, timeout=1) as client:
            closer = threading.Timer(0.3, empty_cluster.close)
            closer.start()
            with pytest.raises(ClusterError, match="scheduler was lost"):
                Runner(client).map("p", abs, [(1,)])
            closer.join()

    def test_a_path_that_workers_cannot_see(self, client, tmp_path):
        Runner(client).check_workers([str(tmp_path), None])
        with pytest.raises(ValueError, match=r"worker .* cannot see .*absent"):
            Runner(client).check_workers([str(tmp_path / "absent")])

    def test_another_version_on_the_workers(self, client, monkeypatch):
        monkeypatch.setattr(dsubmod, "__version__", "99.0")
        with pytest.raises(ClusterError, match=r"install dsubmod 99\.0 on every worker"):
            Runner(client).check_workers([])
        with pytest.raises(ClusterError, match=r"install dsubmod 99\.0 on every worker"):
            Runner(client).map("p", abs, [(1,)])

    def test_shared_data_survives_its_worker_but_a_deadly_task_is_given_up(self, tmp_path):
        def die_once(values, marker):
            if not marker.exists():
                marker.touch()
                os.kill(os.getpid(), signal.SIGKILL)
            return values.sum()

        environment = dict(os.environ)
        with (
            dask.config.set({"distributed.scheduler.allowed-failures": 1}),
            local_client(1) as client,
            Runner(client) as runner,
        ):
            assert dict(os.environ) == environment
            task = (runner.share(np.arange(5)), tmp_path / "died")
            assert runner.map("p", die_once, [task]) == [10]
            with pytest.raises(ClusterError, match="2 workers died while running one link task"):
                runner.map("link", lambda: os.kill(os.getpid(), signal.SIGKILL), [()])

    def test_scheduler_file(self, client, tmp_path):
        path = tmp_path / "scheduler.json"
        with pytest.raises(ClusterError, match="no scheduler wrote"):
            connect(scheduler_file=path, timeout=0.1).__enter__()
        path.write_text(json.dumps({"address": client.scheduler.address}))
        with connect(scheduler_file=path) as second:
            assert Runner(second).n_threads == 2

    def test_bad_arguments(self, client):
        with pytest.raises(TypeError, match=r"client must be a distributed\.Client"):
            Runner("a scheduler")
        with pytest.raises(TypeError, match="cannot be sent to the workers"):
            Runner(client).map("p", id, [(threading.Lock(),)])
        with pytest.raises(ValueError, match="at least 1"):
            local_client(0).__enter__()
        with pytest.raises(ValueError, match="like '4GB'"):
            local_client(1, memory_limit="plenty").__enter__()


class TestResources:
    def test_limits_of_an_enclosing_control_group_count(self, tmp_path, monkeypatch):
        (tmp_path / "job/step").mkdir(parents=True)
        (tmp_path / "membership").write_text("0::/job/step\n")
        (tmp_path / "job/step/memory.max").write_text("max\n")
        (tmp_path / "job/memory.max").write_text("5000\n")
        (tmp_path / "job/memory.stat").write_text("anon 1000\nfile 3000\n")
        (tmp_path / "job/cpu.max").write_text("50000 100000\n")
        monkeypatch.setattr(resources, "_CGROUP_ROOT", tmp_path)
        monkeypatch.setattr(resources, "_CGROUP_MEMBERSHIP", tmp_path / "membership")
        assert (available_memory(), cpu_count()) == (4000, 1)

    def test_format_bytes(self):
        sizes = [0, 999, 999_999, 1_500_000_000, 2 * 10**18]
        assert list(map(format_bytes, sizes)) == ["0 B", "999 B", "1 MB", "1.5 GB", "2,000.0 PB"]

    @pytest.mark.parametrize(
        ("progress", "terminal", "shown"),
        [(None, False, False), (None, True, True), (True, False, True), (False, True, False)],
    )
    def test_progress(self, progress, terminal, shown, monkeypatch):
        screen = io.StringIO()
        screen.isatty = lambda: terminal
        monkeypatch.setattr(sys, "stderr", screen)
        with progress_bar("nominate", 3, progress) as advance:
            advance(3)
        assert ("nominate" in screen.getvalue()) == shown

    def test_importing_the_runtime_loads_no_dask(self):
        script = "import sys, dsubmod.runtime as rt; rt.Runner(); print(*sys.modules)"
        loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
        assert not {"dask", "distributed", "fsspec", "tqdm"} & set(loaded)


def test_large_arguments_reach_the_workers_whole(client):
    large = np.arange(100_000)
    with Runner(client, False) as runner:
        tasks = [(large + 1, runner.share(large))]
        assert runner.map("test", np.dot, tasks) == [(large + 1) @ large]
