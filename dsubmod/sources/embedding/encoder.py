"""A loaded model: it tokenises, runs and pools texts as its own configuration says."""

from __future__ import annotations

import json
import os
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dsubmod.runtime import heartbeat
from dsubmod.sources.embedding import bert
from dsubmod.sources.embedding.files import OTHER_WAY, SAFETENSORS, ModelFiles
from dsubmod.sources.readers.pieces import one_line

Stage = Callable[[np.ndarray], np.ndarray]
_BATCH_TOKENS = 1024
_NO_LIMIT = 10**9  # tokenizers without a limit state a huge one

# Each from (texts, tokens, width) to (texts, width), under its name and its older flag. Where a
# model sets several flags, the results are joined in this order.
_POOLINGS: dict[tuple[str, str], Stage] = {
    ("cls", "cls_token"): lambda x: x[:, 0],
    ("max", "max_tokens"): lambda x: x.max(axis=1),
    ("mean", "mean_tokens"): lambda x: x.mean(axis=1),
    ("mean_sqrt_len_tokens", "mean_sqrt_len_tokens"): lambda x: x.sum(axis=1) / x.shape[1] ** 0.5,
    ("weightedmean", "weightedmean_tokens"): lambda x: np.average(x, 1, range(1, x.shape[1] + 1)),
    ("lasttoken", "lasttoken"): lambda x: x[:, -1],
}
_ACTIVATIONS: dict[str, Stage] = {
    "Identity": lambda x: x,
    "ReLU": lambda x: np.maximum(x, 0),
    "Tanh": np.tanh,
}


def max_tokens(files: ModelFiles) -> int | None:
    """The number of tokens from which the model makes a vector, its markers included."""
    kind, place = files.modules()[0]
    if kind == "StaticEmbedding":
        return (files.settings(place, "tokenizer.json").get("truncation") or {}).get("max_length")
    config = files.settings(place, "config.json")
    stated = files.settings(place, "sentence_bert_config.json").get("max_seq_length")
    stated = stated or files.settings(place, "tokenizer_config.json").get("model_max_length")
    positions = config.get("max_position_embeddings", -1) - bert.first_position(config)
    limits = [int(limit) for limit in (stated, positions) if limit and 0 < limit < _NO_LIMIT]
    return min(limits, default=None)


class Encoder:
    """Callable from several threads at once, each of which it keeps to one core."""

    def __init__(self, files: ModelFiles) -> None:
        self._files = files
        try:
            self._load()
        except (ValueError, MemoryError):
            raise
        except Exception as error:  # each library has kinds of its own
            reason = f"it lacks {error}" if isinstance(error, KeyError) else one_line(error)
            raise ValueError(
                f"cannot load {files} ({reason}); fetch it again, or {OTHER_WAY}"
            ) from error

    def __call__(self, texts: Sequence[str]) -> tuple[np.ndarray, int]:
        """The vectors, and the number of texts that were cut."""
        # Only texts of one length share a batch. Padding would cost time, and change the rounding.
        by_length: dict[int, list[int]] = defaultdict(list)
        tokens, cut = zip(*map(self._tokenize, texts), strict=True)
        for row, ids in enumerate(tokens):
            by_length[len(ids)].append(row)
        vectors: list[Any] = [None] * len(texts)
        for length, rows in by_length.items():
            step = max(_BATCH_TOKENS // max(length, 1), 1)
            for start in range(0, len(rows), step):
                heartbeat()
                batch = rows[start : start + step]
                values = np.array([tokens[row] for row in batch], np.int64)
                for stage in self._stages:
                    values = stage(values)
                for row, vector in zip(batch, values, strict=True):
                    vectors[row] = vector[: self._width].astype(np.float32)
        return np.stack(vectors), sum(cut)

    def _tokenize(self, text: str) -> tuple[list[int], bool]:
        text = self._prompt + text
        text = text.lower() if self._lower else text
        ids = self._tokenizer.encode(text, add_special_tokens=self._marked).ids
        if self._limit is None or len(ids) <= self._limit:
            return ids, False
        return ids[: self._limit - self._n_last] + ids[len(ids) - self._n_last :], True

    def _load(self) -> None:
        files = self._files
        (kind, place), *later = files.modules()
        general = files.settings("config_sentence_transformers.json")
        own = files.settings(place, "sentence_bert_config.json")
        if general.get("model_type", "SentenceTransformer") != "SentenceTransformer":
            raise ValueError(f"{files} is a {general['model_type']}; choose an embedding model")
        self._prompt = general.get("prompts", {}).get(general.get("default_prompt_name")) or ""
        self._width, self._lower = general.get("truncate_dim"), own.get("do_lower_case", False)
        self._marked, self._limit = kind == "Transformer", max_tokens(files)
        weights = files.weights()
        self._load_tokenizer(place)
        if kind == "StaticEmbedding":
            self._stages = [_static(weights)]
        elif weights.suffix == ".onnx":
            self._stages = [self._exported(weights)]
        else:
            self._stages = [self._built(files.settings(place, "config.json"), weights)]
        if kind == "Transformer" and "Pooling" not in dict(later):
            self._stages.append(self._pooling({}))
        for kind, place in later:
            if kind == "Pooling":
                self._stages.append(self._pooling(files.settings(place, "config.json") or None))
            elif kind == "Dense":
                self._stages.append(self._dense(place))
            elif kind == "Normalize":
                self._stages.append(_unit_length)

    def _load_tokenizer(self, place: str) -> None:
        from tokenizers import Tokenizer

        if not (described := self._files.settings(place, "tokenizer.json")):
            raise ValueError(f"{self._files} has no tokenizer.json; {OTHER_WAY}")
        unpadded = {**described, "padding": None, "truncation": None}
        loaded: Any = Tokenizer.from_str(json.dumps(unpadded))
        # Before version 1, which Transformers may hold back, there was nothing to compile.
        self._tokenizer = loaded.compile() if hasattr(loaded, "compile") else loaded
        # A cut keeps the markers at either end.
        word = self._tokenizer.encode("a", add_special_tokens=False).ids
        marked = self._tokenizer.encode("a", add_special_tokens=self._marked).ids
        n_before = marked.index(word[0]) if word else 0
        self._n_last = len(marked) - n_before - len(word)
        side = self._files.settings(place, "tokenizer_config.json").get("truncation_side")
        if side == "left" and self._limit:
            self._n_last = self._limit - n_before

    def _exported(self, path: Path) -> Stage:
        session = _session(os.fspath(path), {})
        types = {entry.name: entry.type for entry in session.get_inputs()}
        outputs = [entry.name for entry in session.get_outputs() if len(entry.shape) in (0, 3)]
        unknown = set(types) - {"input_ids", "attention_mask", "token_type_ids", "position_ids"}
        if unknown or not outputs or outputs[0] == "logits":
            raise ValueError(
                f"{path} does not turn tokens into their vectors; export it for feature "
                f"extraction, or {OTHER_WAY}"
            )

        def run(ids: np.ndarray) -> np.ndarray:
            zeros = np.zeros_like(ids)
            known = {
                "input_ids": ids,
                "attention_mask": zeros + 1,
                "token_type_ids": zeros,
                "position_ids": zeros + np.arange(ids.shape[1]),
            }
            inputs = {
                name: known[name].astype(np.int32 if "int32" in kind else np.int64)
                for name, kind in types.items()
            }
            return session.run(outputs[:1], inputs)[0].astype(np.float32, copy=False)

        return run

    def _built(self, config: Mapping[str, Any], path: Path) -> Stage:
        bert.check_architecture(config, str(self._files))
        network = bert.Bert(config, _tensors(path))
        session = _session(network.graph, network.constants)
        return lambda ids: session.run(None, network.inputs(ids))[0]

    def _pooling(self, config: Mapping[str, Any] | None) -> Stage:
        if config is None:
            raise ValueError(f"{self._files} lacks the config.json of its pooling; fetch it again")
        if self._prompt and not config.get("include_prompt", True):
            raise ValueError(f"{self._files} pools without its prompt; {OTHER_WAY}")
        flagged = [name for name, flag in _POOLINGS if config.get(f"pooling_mode_{flag}")]
        names = config.get("pooling_mode") or flagged or "mean"
        by_name = {name: pool for (name, _), pool in _POOLINGS.items()}
        pools = [by_name[name] for name in ([names] if isinstance(names, str) else names)]
        return lambda states: np.concatenate([pool(states) for pool in pools], axis=1)

    def _dense(self, place: str) -> Stage:
        config = self._files.settings(place, "config.json")
        activation = config.get("activation_function", "Tanh").rpartition(".")[2]
        path = self._files.folder / place / SAFETENSORS
        if activation not in _ACTIVATIONS or config.get("use_residual") or not path.is_file():
            raise ValueError(f"{self._files} has an unusual or pickled layer, {place}; {OTHER_WAY}")
        tensors = _tensors(path)
        weight, bias = tensors["linear.weight"], tensors.get("linear.bias", 0)
        # Row by row, since BLAS rounds by the size of the batch.
        return lambda rows: _ACTIVATIONS[activation](np.stack([weight @ x for x in rows]) + bias)


def _static(path: Path) -> Stage:
    """The mean of a table's rows. Model2Vec may share rows between tokens, and weigh them."""
    tensors = _tensors(path)
    table = tensors["embeddings" if "embeddings" in tensors else "embedding.weight"]
    table = table[tensors["mapping"]] if "mapping" in tensors else table
    table = table.astype(np.float32, copy=False)
    table = table * tensors["weights"][:, None] if "weights" in tensors else table
    return lambda ids: table[ids].sum(axis=1) / max(ids.shape[1], 1)


def _unit_length(rows: np.ndarray) -> np.ndarray:
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-12)


def _tensors(path: Path) -> dict[str, np.ndarray]:
    import onnx  # noqa: F401 - teaches NumPy bfloat16
    from safetensors import safe_open

    tensors = {}
    with safe_open(path, "np") as file:
        for name in file.keys():  # noqa: SIM118
            tensor = file.get_tensor(name)
            is_whole = tensor.dtype.kind in "iu"
            tensors[name] = tensor if is_whole else tensor.astype(np.float32, copy=False)
    return tensors


def _session(graph: str | bytes, constants: Mapping[str, np.ndarray]) -> Any:
    # Its official builds report on their use over the network, unless told not to before they load.
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    options.log_severity_level = 4  # errors are raised as well
    values = list(map(onnxruntime.OrtValue.ortvalue_from_numpy, constants.values()))
    if values:
        options.add_external_initializers(list(constants), values)
    return onnxruntime.InferenceSession(graph, options, providers=["CPUExecutionProvider"])
