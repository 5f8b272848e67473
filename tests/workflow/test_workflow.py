"""What a workflow computes, what it skips, and the files that we ship."""

import json
import os
import re
import shutil
import subprocess
import uuid
from collections import Counter

import fsspec
import numpy as np
import pytest
import yaml
import zarr
from workflow_helpers import (
    PARTITIONED,
    SCRIPTS,
    WORKFLOWS,
    blobs,
    column,
    computed,
    project,
    read_manifest,
    snapshot,
    step,
    with_dsubmod_on_path,
    write_shard,
)

import dsubmod
from dsubmod.cli.main import main

CHAIN = """
input = "data.npy"
[kernel]
n_neighbors = 8
[selection.near]
kernel = true
budget = 10
output = "out/near.csv"
[selection.rest]
initial = "near"
budget = 5
output = "out/rest.csv"
[selection.target]
function = "facility-location-query"
query = "query.npy"
budget = 4
output = "out/target.csv"
"""

NIGHTLY = """
input = "shards/*"
[ingest]
id_column = "id"
features = "embedding"
[selection.next]
budget = 6
recurring = true
output = "batch-{batch}.csv"
"""


def numpy_greedy(vectors, budget, held=()):
    unit = vectors.astype(np.float64) / np.linalg.norm(vectors, axis=1, keepdims=True)
    kernel, picks = (1 + unit @ unit.T) / 2, list(held)
    for _ in range(budget):
        cover = kernel[:, picks].max(axis=1, initial=0)
        picks.append(int(np.maximum(kernel, cover[:, None]).sum(axis=0).argmax()))
    return picks[len(held) :]


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


class TestRunningAgain:
    @pytest.fixture
    def flow(self, tmp_path):
        flow = project(tmp_path, CHAIN)
        np.save(tmp_path / "query.npy", blobs(3, seed=1))
        dsubmod.run_workflow(flow)
        return flow

    def test_outputs_and_manifest(self, flow, tmp_path):
        kernel = dsubmod.knn_kernel(blobs(300), 8)
        near = dsubmod.FacilityLocation(kernel=kernel).maximize(10).indices.tolist()
        assert column(tmp_path / "out/near.csv") == near
        assert column(tmp_path / "out/rest.csv") == numpy_greedy(blobs(300), 5, near)
        manifest = read_manifest(flow)
        assert (manifest["status"], manifest["seed"]) == ("succeeded", 0)
        assert manifest["versions"]["numpy"] == np.__version__
        assert manifest["settings"]["selection"]["rest"]["budget"] == 5
        listing = "".join(f"{out['sha256']}  {out['path']}\n" for out in manifest["outputs"])
        checked = subprocess.run(["sha256sum", "-c"], input=listing.encode(), capture_output=True)
        assert checked.stdout.count(b": OK") == 3

    def test_a_finished_run_changes_nothing(self, flow, tmp_path):
        before = snapshot(tmp_path)
        assert computed(dsubmod.run_workflow(flow)) == []
        assert snapshot(tmp_path) == before

    def test_nothing_to_do_needs_no_cluster(self, flow):
        flow.write_text(CHAIN + '[cluster]\ntype = "scheduler"\nscheduler_file = "absent.json"')
        assert dsubmod.run_workflow(flow)["status"] == "succeeded"

    @pytest.mark.parametrize(
        ("old", "new", "redone"),
        [
            ("budget = 5", "budget = 6", "select rest,output rest"),
            ("out/rest.csv", "out/rest.jsonl", "output rest"),
            ("budget = 5", "budget = 5\noutput_weights = true", "output rest"),
            ("budget = 10", "budget = 9", "select near,output near,select rest,output rest"),
            ("rs = 8", "rs = 4", "kernel,select near,output near,select rest,output rest"),
        ],
    )
    def test_a_changed_setting_redoes_what_depends_on_it(self, flow, old, new, redone):
        edit(flow, old, new)
        assert computed(dsubmod.run_workflow(flow)) == redone.split(",")

    def test_changed_files_redo_what_depends_on_them(self, flow, tmp_path):
        np.save(tmp_path / "query.npy", blobs(3, seed=2))
        assert computed(dsubmod.run_workflow(flow)) == ["select target", "output target"]
        times = os.stat(tmp_path / "data.npy")
        np.save(tmp_path / "data.npy", blobs(300, seed=5))  # same size, and then same time
        os.utime(tmp_path / "data.npy", ns=(times.st_atime_ns, times.st_mtime_ns))
        assert len(computed(dsubmod.run_workflow(flow))) == 7
        near = column(tmp_path / "out/near.csv")
        assert column(tmp_path / "out/rest.csv") == numpy_greedy(blobs(300, seed=5), 5, near)
        assert len(os.listdir(tmp_path / "flow.run/kernels")) == 1

    def test_a_deleted_output_comes_back_and_an_edited_one_is_kept(self, flow, tmp_path):
        path = tmp_path / "out/rest.csv"
        original = path.read_text()
        path.unlink()
        assert computed(dsubmod.run_workflow(flow)) == ["output rest"]
        path.write_text(original + "my notes")
        with pytest.raises(ValueError, match=r"not as this workflow wrote it.*--overwrite"):
            dsubmod.run_workflow(flow)
        assert path.read_text().endswith("my notes")
        dsubmod.run_workflow(flow, overwrite=True)
        assert path.read_text() == original

    def test_dry_run(self, flow, tmp_path, capsys):
        edit(flow, "budget = 10", "budget = 9")
        before = snapshot(tmp_path)
        assert main(["run", str(flow), "--dry-run"]) == 0
        shown = re.findall(r"^(\w+(?: \w+)?) +to do", capsys.readouterr().out, re.MULTILINE)
        assert snapshot(tmp_path) == before
        assert shown == computed(dsubmod.run_workflow(flow))

    def test_newer_formats_are_refused(self, flow, tmp_path):
        manifest = tmp_path / "flow.run/manifest.json"
        manifest.write_text(json.dumps({"version": 2}))
        with pytest.raises(ValueError, match="upgrade dsubmod"):
            dsubmod.run_workflow(flow)
        manifest.unlink()
        header = np.frombuffer(b'{"version": 2}', np.uint8)
        np.savez(tmp_path / "flow.run/records/selection.rest.npz", **{"fields.json": header})
        with pytest.raises(ValueError, match="upgrade dsubmod"):
            dsubmod.run_workflow(flow)


class TestRecurring:
    @pytest.fixture
    def flow(self, tmp_path):
        write_shard(tmp_path / "shards/m.parquet", 100, seed=1)
        flow = project(tmp_path, NIGHTLY)
        dsubmod.run_workflow(flow)
        return flow

    def test_only_new_shards_are_read_and_earlier_picks_count(self, flow, tmp_path):
        vectors, held = blobs(100, seed=1), column(tmp_path / "batch-0001.csv")
        for night, name in [(2, "z"), (3, "a")]:
            new = write_shard(tmp_path / f"shards/{name}.parquet", 80, seed=night)
            vectors = np.concatenate([vectors, new])
            assert step(dsubmod.run_workflow(flow), "ingest")["n_files_read"] == 1
            picks = column(tmp_path / f"batch-000{night}.csv")
            assert picks == numpy_greedy(vectors, 6, held)
            held += picks
            before = snapshot(tmp_path)
            dsubmod.run_workflow(flow)
            assert snapshot(tmp_path) == before

    def test_no_batch_without_new_items(self, flow, tmp_path):
        (tmp_path / "batch-0001.csv").unlink()  # taken by whoever labels it
        (tmp_path / "shards/m.parquet").touch()
        dsubmod.run_workflow(flow)
        (tmp_path / "shards/m.parquet").rename(tmp_path / "shards/renamed.parquet")
        edit(flow, "budget = 6", "budget = 7")
        dsubmod.run_workflow(flow)
        assert list(tmp_path.glob("batch-*")) == []

    @pytest.mark.parametrize("with_ids", [True, False])
    def test_picks_are_found_again_after_rows_move(self, with_ids, tmp_path):
        text = NIGHTLY if with_ids else NIGHTLY.replace('id_column = "id"', "")
        flow = project(tmp_path, text)
        write_shard(tmp_path / "shards/a.parquet", 50, seed=1)
        kept = write_shard(tmp_path / "shards/b.parquet", 100, seed=2)
        dsubmod.run_workflow(flow)
        held = [row - 50 for row in column(tmp_path / "batch-0001.csv") if row >= 50]
        assert 0 < len(held) < 6
        (tmp_path / "shards/a.parquet").unlink()
        new = write_shard(tmp_path / "shards/c.parquet", 30, seed=3)
        dsubmod.run_workflow(flow)
        expected = numpy_greedy(np.concatenate([kept, new]), 6, held)
        assert column(tmp_path / "batch-0002.csv") == expected

    def test_a_rewritten_shard_is_read_again(self, flow, tmp_path):
        vectors = write_shard(tmp_path / "shards/m.parquet", 90, seed=7)
        assert step(dsubmod.run_workflow(flow), "ingest")["n_items"] == 90
        assert column(tmp_path / "batch-0002.csv") == numpy_greedy(vectors, 6)

    def test_an_array_that_grows(self, tmp_path):
        flow = project(tmp_path, 'input = "data.npy"\n' + NIGHTLY[NIGHTLY.index("[selection") :])
        dsubmod.run_workflow(flow)
        grown = np.concatenate([blobs(300), blobs(50, seed=1)])
        np.save(tmp_path / "data.npy", grown)
        dsubmod.run_workflow(flow)
        held = column(tmp_path / "batch-0001.csv")
        assert column(tmp_path / "batch-0002.csv") == numpy_greedy(grown, 6, held)

    def test_another_selection_can_exclude_all_batches(self, flow, tmp_path):
        write_shard(tmp_path / "shards/z.parquet", 20, seed=2)
        flow.write_text(NIGHTLY + '[selection.z]\nexclude = "next"\nbudget = 108\noutput = "z.csv"')
        dsubmod.run_workflow(flow)
        files = ["batch-0001.csv", "batch-0002.csv", "z.csv"]
        assert sorted(row for file in files for row in column(tmp_path / file)) == list(range(120))

    def test_a_damaged_history_is_an_error_and_not_a_fresh_start(self, flow, tmp_path, capsys):
        (tmp_path / "flow.run/records/batch.next.0001.npz").write_bytes(b"PK")
        write_shard(tmp_path / "shards/z.parquet", 20, seed=2)
        assert main(["run", str(flow)]) == 5
        assert "the record of batch 1, is missing or damaged" in capsys.readouterr().err
        assert [path.name for path in tmp_path.glob("batch-*")] == ["batch-0001.csv"]


def test_everything_on_s3(client, s3_url, tmp_path):
    root, s3 = f"{s3_url}/{uuid.uuid4().hex}", fsspec.filesystem("s3")
    text = NIGHTLY + 'strategy = "partitioned"\n'
    local = project(tmp_path / "local", text)
    remote = text.replace('"shards', f'"{root}/shards').replace('"batch-', f'"{root}/batch-')
    remote = project(tmp_path / "remote", f'run_folder = "{root}/run"\n{remote}')
    for night in (1, 2):
        shard = tmp_path / f"local/shards/{night}.parquet"
        write_shard(shard, 200, seed=night)
        s3.put_file(shard, f"{root}/shards/{night}.parquet")
        dsubmod.run_workflow(local)
        assert step(dsubmod.run_workflow(remote, client=client), "ingest")["n_files_read"] == 1
        batch = f"batch-000{night}.csv"
        assert s3.cat_file(f"{root}/{batch}") == (tmp_path / "local" / batch).read_bytes()
    assert computed(dsubmod.run_workflow(remote)) == []
    assert dsubmod.workflow_status(f"{root}/run")["status"] == "succeeded"
    assert s3.find(f"{root}/run/checkpoints") == []


def test_logs_and_status(tmp_path, capsys):
    flow = str(project(tmp_path, PARTITIONED))
    assert main(["status", flow]) == 1
    assert "not started" in capsys.readouterr().out
    assert main(["run", flow]) == 0
    out, err = capsys.readouterr()
    assert out == f"{tmp_path}/picks.csv\n"
    assert re.fullmatch(r"(\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d[+-]\d{4} INFO [ -~]+\n)+", err)
    assert "nominate" in err
    assert main(["status", flow]) == 0
    assert re.search(r"select main +computed .* 30 picks", capsys.readouterr().out)
    assert main(["status", str(tmp_path / "flow.run"), "--json"]) == 0
    assert json.loads(capsys.readouterr().out) == read_manifest(tmp_path / "flow.toml")


class TestShippedFiles:
    @pytest.fixture
    def folder(self, tmp_path):
        shutil.copytree(WORKFLOWS, tmp_path, dirs_exist_ok=True)
        zarr.create_array(tmp_path / "embeddings.zarr", data=blobs(2000))
        write_shard(tmp_path / "shards/1.parquet", 400, seed=1)
        return tmp_path

    def test_coreset(self, folder):
        assert main(["run", str(folder / "coreset.toml")]) == 0
        picks = dsubmod.load_selection(folder / "coreset.parquet")
        assert (len(picks), picks.weights().sum()) == (20, 2000)
        assert "</html>" in (folder / "coreset.html").read_text()

    def test_per_class(self, folder):
        write_shard(folder / "labelled.parquet", 1000, seed=1)
        assert main(["run", str(folder / "per-class.toml")]) == 0
        labels = [min(row % 10, 3) for row in column(folder / "per-class.csv")]
        assert Counter(labels) == dict.fromkeys(range(4), 50)

    def test_quotas_by_numeric_label(self, folder):
        write_shard(folder / "labelled.parquet", 1000, seed=1)
        edit(folder / "per-class.toml", '= "equal"', "= {0 = 7, 1 = [90, 100], 2 = 3, 3 = 100}")
        assert main(["run", str(folder / "per-class.toml")]) == 0
        labels = [min(row % 10, 3) for row in column(folder / "per-class.csv")]
        assert Counter(labels) == {0: 7, 1: 90, 2: 3, 3: 100}

    def test_targeted(self, folder):
        np.save(folder / "examples.npy", blobs(2000)[[5, 77]])
        assert main(["run", str(folder / "targeted.toml")]) == 0
        targeted, broad = column(folder / "targeted.csv"), column(folder / "broad.csv")
        assert {5, 77} <= set(targeted)
        assert len({*targeted, *broad}) == 150

    def test_nightly_by_the_crontab_line_and_then_the_cronjob_command(self, folder):
        lines = (folder / "schedulers/crontab").read_text().splitlines()
        command = lines[-1].split(maxsplit=5)[5]
        variables = {"PATH": f"{SCRIPTS}:/usr/bin:/bin", "PROJECT": str(folder)}
        assert [line.partition("=")[0] for line in lines[-3:-1]] == list(variables)
        subprocess.run(["/bin/sh", "-c", command], env=variables, check=True)
        assert "succeeded" in (folder / "nightly.log").read_text()

        write_shard(folder / "shards/2.parquet", 400, seed=2)
        job = yaml.safe_load((folder / "schedulers/cronjob.yaml").read_text())["spec"]
        (container,) = job["jobTemplate"]["spec"]["template"]["spec"]["containers"]
        subprocess.run(container["command"], cwd=folder, env=with_dsubmod_on_path(), check=True)
        batches = [column(path, "id") for path in (folder / "batches").iterdir()]
        assert len({*batches[0], *batches[1]}) == 200
