"""Our runner against Sentence Transformers, which wrote `models/` (see make.py there)."""

import json
import shutil
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

import dsubmod as ds
from dsubmod.sources import open_ground_set
from dsubmod.sources.embedding.encoder import Encoder
from dsubmod.sources.embedding.files import find_model
from dsubmod.sources.readers.options import ColumnWarning

pytestmark = pytest.mark.embeds

MODELS = Path(__file__).parent / "models"
TEXTS = json.loads((MODELS / "texts.json").read_text("utf-8"))
EXPECTED = dict(np.load(MODELS / "vectors.npz"))


def embedded(folder, model, texts=TEXTS):
    result = ds.ingest(pa.table({"text": texts}), folder / "s.zarr", embed="text", model=model)
    return open_ground_set(result).read(0, len(texts)), result.notes


def edit(path, **changes):
    path.write_text(json.dumps({**json.loads(path.read_text()), **changes}))


@pytest.fixture
def model(tmp_path):
    return shutil.copytree(MODELS / "roberta", tmp_path / "model")


def test_the_default_model_from_the_hub(tmp_path):
    vectors, notes = embedded(tmp_path, None)
    np.testing.assert_allclose(vectors, EXPECTED["default"], atol=1e-4)
    assert "1 of 6 texts were cut to the model's 256 tokens" in notes


def test_an_onnx_export_that_says_nothing_of_pooling(tmp_path):
    with pytest.warns(ColumnWarning, match="does not say how to pool"):
        vectors, _ = embedded(tmp_path, "Xenova/all-MiniLM-L6-v2@main", TEXTS[:5])
    vectors = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
    np.testing.assert_allclose(vectors, EXPECTED["default"][:5], atol=1e-4)


@pytest.mark.parametrize("name", ["bert", "distilbert", "mpnet", "roberta", "static"])
def test_each_architecture_and_pooling(name, tmp_path):
    vectors, _ = embedded(tmp_path, MODELS / name)
    np.testing.assert_allclose(vectors, EXPECTED[name], atol=2e-5)


def test_the_older_spelling_of_the_settings(tmp_path):
    model = shutil.copytree(MODELS / "bert", tmp_path / "model")
    flags = {"pooling_mode_mean_tokens": True, "pooling_mode_cls_token": True}
    (model / "1_Pooling/config.json").write_text(json.dumps(flags))
    (model / "sentence_bert_config.json").write_text('{"max_seq_length": 40}')
    edit(model / "tokenizer_config.json", model_max_length=int(1e30))
    cls, _, mean, *_ = np.split(EXPECTED["bert"], 6, axis=1)
    np.testing.assert_allclose(embedded(tmp_path, model)[0], np.hstack([cls, mean]), atol=2e-5)


def test_a_vector_does_not_depend_on_the_texts_beside_it():
    encode = Encoder(find_model(MODELS / "distilbert"))
    texts = [*TEXTS, "y", "z", *TEXTS]
    np.testing.assert_array_equal(encode(texts)[0], [encode([text])[0][0] for text in texts])


def with_own_module(model):
    modules = json.loads((model / "modules.json").read_text())
    modules[0]["type"] = "custom_st.Transformer"
    (model / "modules.json").write_text(json.dumps(modules))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m: (m / "model.safetensors").rename(m / "pytorch_model.bin"), "never loaded"),
        (lambda m: (m / "model.safetensors").write_bytes(b"cut"), "cannot load"),
        (lambda m: (m / "model.onnx").write_bytes(b"cut"), "cannot load"),
        (lambda m: (m / "tokenizer.json").unlink(), "no tokenizer.json"),
        (lambda m: (m / "config.json").write_text("{"), "config.json is not valid JSON"),
        (lambda m: (m / "modules.json").write_text("[1]"), "modules.json"),
        (lambda m: shutil.rmtree(m / "1_Pooling"), "config.json of its pooling"),
        (lambda m: edit(m / "config.json", model_type="t5"), "architecture, t5,"),
        (lambda m: edit(m / "config.json", auto_map={"AutoModel": "own.Net"}), "variant of"),
        (lambda m: edit(m / "config.json", num_hidden_layers=3), "it lacks"),
        (with_own_module, "needs the code of custom_st"),
        (shutil.rmtree, "not a folder"),
    ],
)
def test_a_model_that_cannot_be_run_faithfully_is_refused(change, message, model, tmp_path):
    change(model)
    with pytest.raises(ValueError, match=message):
        embedded(tmp_path, model)
    assert {path.name for path in tmp_path.iterdir()} <= {"model"}


def test_a_model_that_is_not_to_be_had(tmp_path, monkeypatch):
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    with pytest.raises(ValueError, match=r"cannot get the model some/typo .*local folder"):
        embedded(tmp_path, "some/typo")


def test_the_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr("dsubmod.sources.embedding.files.find_spec", lambda name: None)
    with pytest.raises(ImportError, match=r"dsubmod\[embed\]"):
        embedded(tmp_path, None)
