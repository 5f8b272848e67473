"""The promises of docs/failures.md."""

import os
import random
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import dask
import numpy as np
import psutil
import pytest
from distributed import WorkerPlugin
from workflow_helpers import (
    DSUBMOD,
    PARTITIONED,
    blobs,
    column,
    computed,
    project,
    read_manifest,
    snapshot,
    step,
    wait_for,
    with_dsubmod_on_path,
    write_shard,
)

import dsubmod
from dsubmod.cli.main import main
from dsubmod.runtime import local_client

FAULTY_DRIVER = [sys.executable, str(Path(__file__).with_name("faulty_driver.py"))]
PHASES = ("partition", "nominate", "link", "merge", "measure")
OUTPUTS = ("batch-0001.csv", "batch-0002.csv", "picks.csv")

FLOW = """
input = "shards/*.npy"
[selection.next]
budget = 5
recurring = true
output = "batch-{batch}.csv"
[selection.main]
budget = 30
strategy = "partitioned"
output = "picks.csv"
"""


class SecondNight:
    """A project that ran once and has a new shard since, and what an undisturbed run then does."""

    def __init__(self, folder):
        self.folder, self._copy = folder / "project", folder / "copy"
        self.flow = project(self.folder, FLOW)
        (self.folder / "shards").mkdir()
        np.save(self.folder / "shards/1.npy", blobs(1500, seed=1))
        dsubmod.run_workflow(self.flow)
        np.save(self.folder / "shards/2.npy", blobs(1500, seed=2))
        shutil.copytree(self.folder, self._copy)
        self.before = self.outputs()
        lines = self.run_with("SIGKILL", -1).stdout.splitlines()
        self.changes = [line for line in lines if line.startswith("change ")]
        self.after, self.files_after = self.outputs(), self.files()
        assert self.before["picks.csv"] != self.after["picks.csv"] and all(self.after.values())

    def reset(self):
        shutil.rmtree(self.folder)
        shutil.copytree(self._copy, self.folder)

    def run_with(self, fault, moment):
        self.reset()
        command = [*FAULTY_DRIVER, str(self.flow), fault, str(moment)]
        return subprocess.run(command, capture_output=True, text=True)

    def moments(self, *words):
        found = [i for i, change in enumerate(self.changes) if all(w in change for w in words)]
        assert found, words
        return found

    def outputs(self):
        paths = [self.folder / name for name in OUTPUTS]
        return {path.name: path.read_bytes() if path.exists() else None for path in paths}

    def files(self):
        return set(snapshot(self.folder))

    def assert_whole_and_recoverable(self):
        """Each output is the old or the new one, and a rerun gives the undisturbed result."""
        for name, content in self.outputs().items():
            assert content in (self.before[name], self.after[name])
        manifest = dsubmod.run_workflow(self.flow)
        assert self.outputs() == self.after
        assert self.files() == self.files_after  # no third batch, and nothing left over
        return manifest


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    return SecondNight(tmp_path_factory.mktemp("night"))


class TestKilledDriver:
    def test_twenty_seeded_moments(self, night):
        rng = random.Random(0)
        chosen = {
            *rng.sample(night.moments("/ground/"), 3),
            *night.moments("os.rename", "project/batch-0002.csv"),
            *night.moments("os.rename", "project/picks.csv"),
            night.moments("os.rename", "project/picks.csv")[0] + 1,
        }
        chosen.update(rng.sample(sorted({*range(len(night.changes))} - chosen), 20 - len(chosen)))
        for moment in sorted(chosen):
            assert night.run_with("SIGKILL", moment).returncode == -signal.SIGKILL
            night.assert_whole_and_recoverable()

    def test_a_late_kill_loses_little(self, night):
        night.run_with("SIGKILL", night.moments("os.rename", "/checkpoints/")[-1])
        assert dsubmod.workflow_status(night.flow)["status"] == "died"
        night.assert_whole_and_recoverable()
        manifest = read_manifest(night.flow)
        assert computed(manifest) == ["select main", "output main"]
        tasks = step(manifest, "select main")["tasks"]
        assert tasks["reused"] > tasks["computed"] > 0

    def test_a_batch_that_was_selected_is_delivered_before_the_next(self, night):
        night.run_with("SIGKILL", night.moments("os.rename", "project/batch-0002.csv")[0])
        np.save(night.folder / "shards/3.npy", blobs(100, seed=3))
        dsubmod.run_workflow(night.flow)
        assert night.outputs()["batch-0002.csv"] == night.after["batch-0002.csv"]
        assert len({row for path in night.folder.glob("batch-*") for row in column(path)}) == 15

    def test_a_second_run_is_refused_only_while_the_first_lives(self, night, capsys):
        night.reset()
        command = [*FAULTY_DRIVER, night.flow, "SIGSTOP", str(night.moments("/ground/")[0])]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL) as first:
            try:
                wait_for(lambda: psutil.Process(first.pid).status() == psutil.STATUS_STOPPED)
                before = snapshot(night.folder)
                assert [main([verb, str(night.flow)]) for verb in ("run", "status")] == [3, 3]
                assert "another run is using" in capsys.readouterr().err
                assert snapshot(night.folder) == before
            finally:
                first.kill()
        night.assert_whole_and_recoverable()

    @pytest.mark.parametrize(("name", "code"), [("SIGTERM", 143), ("SIGKILL", -9)])
    def test_local_workers_end_with_the_driver(self, name, code, tmp_path):
        flow = project(tmp_path, PARTITIONED + '[cluster]\ntype = "local"\nworkers = 2', 30_000)
        with subprocess.Popen([*DSUBMOD, "run", flow], stderr=subprocess.PIPE, text=True) as driver:
            next(line for line in driver.stderr if "tasks" in line)
            workers = psutil.Process(driver.pid).children()
            driver.send_signal(signal.Signals[name])
            log = driver.stderr.read()  # ends when the workers, who share the pipe, have ended
        assert len(workers) >= 2 and driver.returncode == code
        assert dsubmod.workflow_status(flow)["status"] == {143: "stopped", -9: "died"}[code]
        assert name == "SIGKILL" or "Traceback" not in log, log


def test_a_worker_killed_in_each_phase(tmp_path):
    class Kill(WorkerPlugin):
        """Kills one worker in each phase, when its task has written a file but not renamed it."""

        def setup(self, worker):
            def watch(event, arguments):
                if event == "os.rename" and str(arguments[1]).endswith(".arrays"):
                    phase = worker.get_current_task()[0].split("-")[1]
                    with suppress(FileExistsError):
                        (tmp_path / f"killed-in-{phase}").touch(exist_ok=False)
                        os.kill(os.getpid(), signal.SIGKILL)

            sys.addaudithook(watch)

    linked = PARTITIONED.replace("budget = 30", "budget = 600")  # fewer picks need no link
    calm, disturbed = (project(tmp_path / name, linked, 6000) for name in "ab")
    dsubmod.run_workflow(calm)
    # However soon Dask would give up a lost worker, ours are restarted.
    impatient = dask.config.set({"distributed.deploy.lost-worker-timeout": "1ms"})
    with impatient, local_client(2) as client:
        client.register_plugin(Kill())
        dsubmod.run_workflow(disturbed, client=client)
    assert {path.name for path in tmp_path.glob("killed-*")} == {f"killed-in-{p}" for p in PHASES}
    assert (tmp_path / "a/picks.csv").read_text() == (tmp_path / "b/picks.csv").read_text()


class TestFullDisk:
    @pytest.mark.parametrize("where", ["/ground/", "/checkpoints/", "project/.picks.csv"])
    def test_at_each_kind_of_write(self, night, where):
        result = night.run_with("ENOSPC", night.moments("open", where)[-1])
        assert result.returncode == 5 and "Traceback" not in result.stderr
        assert "No space left on device" in result.stderr.splitlines()[-1]
        night.assert_whole_and_recoverable()

    def test_a_real_one(self, tmp_path):
        unshare = ["unshare", "--map-root-user", "--mount"]
        if not shutil.which("unshare") or subprocess.run([*unshare, "true"]).returncode:
            pytest.skip("mounting a small disk needs Linux's user namespaces")
        text = FLOW.replace('output = "', 'output = "disk/').replace("*.npy", "*.parquet")
        flow = project(tmp_path, 'run_folder = "disk/run"\n' + text)
        write_shard(tmp_path / "shards/1.parquet", 1500, seed=1)
        write_shard(tmp_path / "2.parquet", 1500, seed=2)
        script = """
            mkdir disk; mount -t tmpfs -o size=64m tmpfs disk
            dsubmod run flow.toml; sha256sum disk/*.csv > sums
            mv 2.parquet shards
            cat /dev/zero > disk/filler || truncate -s -40K disk/filler
            dsubmod run flow.toml 2> log || echo $? > code
            sha256sum -c sums
            rm disk/filler; dsubmod run flow.toml; cp disk/batch-0002.csv .
        """
        command = [*unshare, "bash", "-e", "-c", script]
        subprocess.run(command, cwd=flow.parent, env=with_dsubmod_on_path(), check=True)
        assert (tmp_path / "code").read_text() == "5\n"
        assert "No space left on device" in (tmp_path / "log").read_text().splitlines()[-1]
        assert len(column(tmp_path / "batch-0002.csv")) == 5


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[len(content) * 2 // 3] ^= 4  # the middle of a record is a zip header that none reads
    path.write_bytes(content)


def cut_short(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])


@pytest.mark.parametrize("damage", [flip_a_bit, cut_short, Path.unlink])
class TestDamage:
    def test_a_chunk_of_the_ingested_data(self, night, damage, capsys):
        night.run_with("SIGKILL", night.moments("os.rename", "records/batch.next.0002")[0])
        (store,) = (night.folder / "flow.run/ground").iterdir()
        damage(store / "vectors/c/0/0")
        assert main(["run", str(night.flow)]) == 5
        error = capsys.readouterr().err.splitlines()[-1]
        assert f"{store}/vectors/c/0/0" in error and f"remove {store}," in error
        assert night.outputs() == night.before
        shutil.rmtree(store)
        night.assert_whole_and_recoverable()

    def test_a_chunk_of_the_users_store(self, tmp_path, damage, capsys):
        flow = project(tmp_path, PARTITIONED.replace("data.npy", "data.zarr"))
        dsubmod.ingest(tmp_path / "data.npy", tmp_path / "data.zarr")
        damage(tmp_path / "data.zarr/vectors/c/0/0")
        assert main(["run", str(flow)]) == 2
        assert "data.zarr/vectors/c/0/0" in capsys.readouterr().err.splitlines()[-1]
        assert not (tmp_path / "picks.csv").exists()

    def test_checkpoint_files(self, night, damage):
        night.run_with("SIGKILL", night.moments("os.rename", "records/selection.main")[0])
        files = sorted((night.folder / "flow.run/checkpoints").rglob("*.arrays"))
        for path in files[::2]:
            damage(path)
        tasks = step(night.assert_whole_and_recoverable(), "select main")["tasks"]
        assert tasks["computed"] > 0

    def test_records_and_the_manifest(self, night, damage):
        night.reset()
        dsubmod.run_workflow(night.flow)
        for name in ("manifest.json", "records/ingest.npz", "records/selection.main.npz"):
            damage(night.folder / "flow.run" / name)
        assert "select main" in computed(night.assert_whole_and_recoverable())
