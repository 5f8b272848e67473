"""From documents to a subset: by the four commands, and by a workflow file."""

import json
import shutil
from itertools import product
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest
from workflow_helpers import WORKFLOWS, column, computed, snapshot, step, write_shard

import dsubmod as ds
from dsubmod.cli.main import main
from dsubmod.sources import open_ground_set

MODELS = Path(__file__).parent.parent / "sources/models"
TOPICS = {
    "cooking": [
        "Simmer the lentils with cumin until they are soft.",
        "Knead the dough, then let it rise overnight.",
        "Roast the vegetables in olive oil and garlic.",
        "Whisk three eggs with butter for the omelette.",
        "Season the soup with salt before serving.",
    ],
    "space": [
        "The telescope photographed a distant spiral galaxy.",
        "Jupiter's moons orbit the giant planet in days.",
        "Astronomers found a planet around a nearby star.",
        "A comet grows its tail as it nears the Sun.",
        "The probe reached orbit around Mars.",
    ],
    "money": [
        "The central bank raised interest rates again.",
        "Investors sold bonds as inflation climbed.",
        "Mortgage lenders are charging borrowers more.",
        "Share prices fell when the stock market opened.",
        "Savings accounts pay little interest this year.",
    ],
}
TWINS = {
    "twin-0": ("cooking-1", "Knead the dough and then let it rise overnight"),
    "twin-1": ("space-0", "The telescope photographed a distant spiral galaxy."),
    "twin-2": ("money-0", "The central bank has raised interest rates again."),
}
DOCUMENTS = [
    {"id": f"{topic}-{i}", "text": text, "tags": [topic, str(i)]}
    for topic, texts in TOPICS.items()
    for i, text in enumerate(texts)
] + [{"id": key, "text": text, "tags": []} for key, (_, text) in TWINS.items()]
BY_ID = {document["id"]: document for document in DOCUMENTS}


def write_lines(path, records):
    Path(path).write_text("".join(json.dumps(record) + "\n" for record in records))


def read_lines(path):
    return [json.loads(line) for line in Path(path).read_text().splitlines()]


@pytest.fixture(autouse=True)
def documents(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("docs").mkdir()
    write_lines("docs/1.jsonl", DOCUMENTS[:10])
    write_lines("docs/2.jsonl", DOCUMENTS[10:])


def check_subset():
    twins = pq.read_table("twins.parquet").to_pydict()
    assert twins["id"] == list(TWINS)
    assert twins["duplicate_of_id"] == [original for original, _ in TWINS.values()]
    picks = column("picks.csv", "id")
    assert sorted(key.partition("-")[0] for key in picks) == sorted(TOPICS)
    assert pq.read_table("subset.parquet").to_pylist() == [d for d in DOCUMENTS if d["id"] in picks]
    return picks


@pytest.mark.embeds
def test_the_four_commands_on_threads_and_on_a_cluster(client, monkeypatch):
    monkeypatch.setattr("dsubmod.sources.embedding.embedder._BLOCK_TEXTS", 5)
    results = []
    for where in ([], ["--scheduler", client.scheduler.address]):
        outputs = ["-o", "picks.csv", *([] if where else ["--report", "report.html"])]
        for command in (
            ["ingest", "docs/*.jsonl", "-o", "docs.zarr", "--embed", "text", *where],
            ["dedup", "docs.zarr", "--threshold", "0.95", "-o", "twins.parquet", *where],
            [
                "select",
                "docs.zarr",
                "--budget",
                "3",
                "--exclude",
                "twins.parquet",
                *outputs,
                *where,
            ],
            ["extract", "docs/*.jsonl", "picks.csv", "-o", "subset.parquet"],
        ):
            assert main([*command, "--overwrite"]) == 0
        results.append((check_subset(), open_ground_set("docs.zarr").fingerprint()))
    assert results[0] == results[1]
    page = Path("report.html").read_text()
    assert all(BY_ID[key]["text"].partition("'")[0] in page for key in results[0][0])

    flags = ["--function", "facility-location-query", "--query", "How do I bake bread?"]
    assert main(["select", "docs.zarr", *flags, "--budget", "1", "-o", "bread.csv"]) == 0
    assert column("bread.csv", "id")[0] in ("cooking-1", "twin-0")


@pytest.mark.embeds
def test_the_shipped_file(client):
    flow = Path("text.toml")
    flow.write_text((WORKFLOWS / flow).read_text().replace('"1%"', "3"))
    planned = [entry["name"] for entry in ds.run_workflow(flow, dry_run=True)["steps"]]
    manifest = ds.run_workflow(flow, client=client)
    assert computed(manifest) == planned
    assert step(manifest, "dedup")["n_dropped"] == 3
    assert "</html>" in Path("report.html").read_text()
    check_subset()
    before = snapshot(Path())
    assert computed(ds.run_workflow(flow)) == []
    assert snapshot(Path()) == before


def small_flow(**tables):
    ingest = {"embed": "text", "model": MODELS / "static"}
    return {"input": "docs/*.jsonl", "run_folder": "run", "ingest": ingest, **tables}


@pytest.mark.embeds
def test_duplicates_and_leaks_are_never_picked_and_only_what_changed_is_redone():
    write_lines("test.jsonl", [{"id": "t", "text": BY_ID["money-3"]["text"]}])
    flow = small_flow(
        dedup=[
            {"threshold": 0.99999, "output": "twins.csv"},
            {"threshold": 0.99999, "against": "test.jsonl", "output": "leaks.csv"}
            | {"extract": "clean.jsonl"},
        ],
        selection={
            "all": {"budget": 16, "exclude": "twins.csv", "output": "all.csv"},
            "like": {"budget": 1, "output": "like.csv", "function": "facility-location-query"}
            | {"query": BY_ID["space-2"]["text"], "extract": "like.jsonl"},
        },
    )
    ds.run_workflow(flow)
    clean = [d for d in DOCUMENTS if d["id"] not in ("twin-1", "money-3")]
    assert read_lines("clean.jsonl") == clean
    assert sorted(column("all.csv", "id")) == sorted(d["id"] for d in clean)
    assert column("leaks.csv", "duplicate_of_id") == ["t"]
    assert read_lines("like.jsonl") == [BY_ID["space-2"]]

    Path("leaks.csv").unlink()
    flow["selection"]["like"]["extract"] = "like.tsv"
    assert computed(ds.run_workflow(flow)) == ["output of dedup 2", "extract like"]
    write_lines("test.jsonl", [{"id": "t", "text": BY_ID["space-2"]["text"]}])
    redone = computed(ds.run_workflow(flow))
    assert redone[0] == "dedup 2" and "select all" in redone
    assert column("like.csv", "id") != ["space-2"]
    assert len(list(Path("run/against").iterdir())) == 1


@pytest.mark.embeds
def test_batches_of_text_without_ids_outlast_new_keys_and_a_new_model():
    words = ["".join(letters) for letters in product("abc", "def", "ghi")]
    shutil.rmtree("docs")
    Path("docs").mkdir()
    write_lines("docs/2.jsonl", [{"text": word} for word in words[:6]])
    batch = {"budget": 6, "recurring": True, "output": "picks-{batch}.csv"}
    flow = small_flow(selection={"next": batch})
    ds.run_workflow(flow)
    flow["dedup"], batch["extract"] = {"threshold": 1}, "rows-{batch}.jsonl"
    assert computed(ds.run_workflow(flow)) == ["dedup", "extract next"]

    flow["ingest"]["model"] = MODELS / "roberta"
    write_lines("docs/1.jsonl", [{"text": word} for word in words[6:12]])
    ds.run_workflow(flow)
    assert [row["text"] for row in read_lines("rows-0001.jsonl")] == words[:6]
    assert [row["text"] for row in read_lines("rows-0002.jsonl")] == words[6:12]


@pytest.mark.embeds
def test_a_models_folder_lies_beside_the_file_and_must_not_change():
    shutil.copytree(MODELS / "roberta", "project/model")
    Path("project/flow.toml").write_text(
        'input = "../docs"\n[ingest]\nembed = "text"\nmodel = "model"\n[dedup]\noutput = "t.csv"'
    )
    ds.run_workflow("project/flow.toml")
    shutil.copytree(MODELS / "mpnet", "project/model", dirs_exist_ok=True)
    write_lines("docs/3.jsonl", [{"id": "new", "text": "more"}])
    with pytest.raises(OSError, match=r"now gives other vectors; remove .*ground.*\.zarr"):
        ds.run_workflow("project/flow.toml")


@pytest.mark.parametrize("vectors", ["shard.parquet", "vectors.npy"])
def test_rows_come_from_other_files_by_id_or_by_place(vectors):
    np.save("vectors.npy", write_shard(Path("shard.parquet"), 30, seed=1))
    records = [{"id": f"s1-{row}", "body": f"text {row}"} for row in range(30)]
    write_lines("bodies.jsonl", records if vectors == "vectors.npy" else records[::-1])
    few = {"budget": 4, "output": "p.csv", "extract": "few.jsonl", "extract_from": "bodies.jsonl"}
    ds.run_workflow({"input": vectors, "run_folder": "run", "selection": {"few": few}})
    assert sorted(row["body"] for row in read_lines("few.jsonl")) == sorted(
        f"text {row}" for row in column("p.csv")
    )


@pytest.mark.parametrize(
    ("tables", "keys", "message"),
    [
        ({"ingest": {"model": "a/b"}}, {}, "needs embed"),
        ({"dedup": {"treshold": 0.9}}, {}, "did you mean 'threshold'"),
        ({"dedup": {"threshold": 95}}, {}, "at most 1"),
        ({"dedup": {"output": "t.npy"}}, {}, "must end in .parquet"),
        ({"dedup": {"output": "p.csv"}}, {}, "two outputs"),
        ({"dedup": {"against": "none.jsonl"}}, {}, "against.*does not exist"),
        ({"dedup": {"prefer": "none.npy"}}, {}, "prefer.*does not exist"),
        ({"dedup": {"against": "*.csv"}}, {}, "would include"),
        ({}, {"extract": "docs/subset.jsonl"}, "would include"),
        ({}, {"extract": "subset.npy"}, "extract must end in"),
        ({}, {"extract_from": "docs"}, "needs extract"),
        ({}, {"recurring": True, "output": "{batch}.csv", "extract": "a.csv"}, "extract needs"),
        ({}, {"query": {"text": []}}, "a text or a list"),
        ({}, {"query": "typo.npy"}, "does not exist"),
    ],
)
def test_mistakes_are_refused_before_any_work(tables, keys, message):
    selection = {"main": {"budget": 2, "output": "p.csv", **keys}}
    with pytest.raises(ValueError, match=message):
        ds.run_workflow(small_flow(selection=selection, **tables))
    assert not Path("run").exists()
