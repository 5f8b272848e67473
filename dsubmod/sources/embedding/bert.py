"""BERT and its close relatives as an ONNX graph, for models that publish only their weights.

Exporting them would take PyTorch. They differ in little but the names of their weights.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from dsubmod.sources.embedding.files import OTHER_WAY

# Those that number positions from after the padding token, and those that start at 0.
_AFTER_PADDING = ("roberta", "xlm-roberta", "camembert", "mpnet")
_TYPES = ("bert", "distilbert", *_AFTER_PADDING)
# From each relative's names to ours.
_RENAMINGS = {
    r"^(bert|distilbert|roberta|mpnet)\.": "",
    r"^(encoder|transformer)\.(layer\.)?": "",
    r"attention\.(?:self\.|attn\.)?([qkv])(?:uery|ey|alue|_lin)?\.": r"\1.",
    r"attention\.(output\.dense|attn\.o|out_lin)": "mix",
    r"attention\.(output\.)?LayerNorm|sa_layer_norm": "mix_norm",
    r"intermediate\.dense|ffn\.lin1": "widen",
    r"output\.dense|ffn\.lin2": "narrow",
    r"output\.LayerNorm|output_layer_norm": "narrow_norm",
    r"\.gamma$": ".weight",
    r"\.beta$": ".bias",
}
_FAR_APART = 128  # MPNet tells no distances apart from here on


def first_position(config: Mapping[str, Any]) -> int:
    return config.get("pad_token_id", 1) + 1 if config.get("model_type") in _AFTER_PADDING else 0


def check_architecture(config: Mapping[str, Any], model: str) -> None:
    kind = config.get("model_type")
    is_plain = (
        config.get("hidden_act", config.get("activation", "gelu")) == "gelu"
        and config.get("position_embedding_type", "absolute") == "absolute"
        and not config.get("is_decoder")
        and "auto_map" not in config  # which names code of its own
    )
    if kind not in _TYPES or not is_plain:
        what = f"its variant of {kind}" if kind in _TYPES else f"its architecture, {kind},"
        raise ValueError(
            f"{model} has no ONNX file, and {what} cannot run without one; export it to "
            f"onnx/model.onnx, or {OTHER_WAY}"
        )


class Bert:
    """The `graph` of the layers, its `constants`, and its `inputs` for texts of equal length."""

    def __init__(self, config: Mapping[str, Any], tensors: Mapping[str, np.ndarray]) -> None:
        self._weights = {_renamed(name): tensor for name, tensor in tensors.items()}
        self._n_heads = config.get("num_attention_heads") or config["n_heads"]
        self._epsilon = float(config.get("layer_norm_eps", 1e-12))
        self._nodes: list[Any] = []
        self.constants: dict[str, np.ndarray] = {}
        self._words = self._weights["embeddings.word_embeddings.weight"]
        positions = self._weights["embeddings.position_embeddings.weight"]
        segments = self._weights.get("embeddings.token_type_embeddings.weight", [0])
        self._positions = positions[first_position(config) :] + segments[0]
        self._by_distance = self._weights.get("relative_attention_bias.weight")
        states = self._normalized("tokens", "embeddings.LayerNorm")
        for layer in range(config.get("num_hidden_layers") or config["n_layers"]):
            states = self._layer(states, layer)
        self.graph = self._model(states)
        self._weights.clear()

    def inputs(self, ids: np.ndarray) -> dict[str, np.ndarray]:
        length = ids.shape[1]
        inputs = {"tokens": self._words[ids] + self._positions[:length]}
        if self._by_distance is not None:
            bias = self._by_distance[_distance_buckets(length, len(self._by_distance))]
            inputs["bias"] = np.ascontiguousarray(bias.transpose(2, 0, 1)[None])
        return inputs

    def _layer(self, states: str, layer: int) -> str:
        parts = [self._dense(states, f"{layer}.{part}") for part in "qkv"]
        bias = [] if self._by_distance is None else ["", "", "bias"]
        attended = self._node(
            "MultiHeadAttention", *parts, *bias, domain="com.microsoft", num_heads=self._n_heads
        )
        mixed = self._node("Add", self._dense(attended, f"{layer}.mix"), states)
        states = self._normalized(mixed, f"{layer}.mix_norm")
        wide = self._node("Gelu", self._dense(states, f"{layer}.widen"), domain="com.microsoft")
        narrow = self._node("Add", self._dense(wide, f"{layer}.narrow"), states)
        return self._normalized(narrow, f"{layer}.narrow_norm")

    def _dense(self, states: str, name: str) -> str:
        product = self._node("MatMul", states, self._constant(f"{name}.weight"))
        return self._node("Add", product, self._constant(f"{name}.bias"))

    def _normalized(self, states: str, name: str) -> str:
        scale, shift = self._constant(f"{name}.weight"), self._constant(f"{name}.bias")
        return self._node("LayerNormalization", states, scale, shift, epsilon=self._epsilon)

    def _constant(self, name: str) -> str:
        self.constants[name] = np.ascontiguousarray(self._weights.pop(name).T)
        return name

    def _node(self, operator: str, *inputs: str, **attributes: Any) -> str:
        from onnx.helper import make_node

        output = f"node{len(self._nodes)}"
        self._nodes.append(make_node(operator, inputs, [output], **attributes))
        return output

    def _model(self, output: str) -> bytes:
        from onnx import TensorProto, helper

        def value(name: str, *shape: int | str) -> Any:
            return helper.make_tensor_value_info(name, TensorProto.FLOAT, shape)

        shape = ("texts", "length", self._words.shape[1])
        inputs = [value("tokens", *shape)]
        if self._by_distance is not None:
            inputs.append(value("bias", 1, self._n_heads, "length", "length"))
        # The values stay outside the graph, which may hold 2 GB at most.
        constants = [
            TensorProto(
                name=name,
                dims=values.shape,
                data_type=TensorProto.FLOAT,
                data_location=TensorProto.EXTERNAL,
                external_data=[{"key": "location", "value": "memory"}],
            )
            for name, values in self.constants.items()
        ]
        graph = helper.make_graph(self._nodes, "bert", inputs, [value(output, *shape)], constants)
        operators = [helper.make_opsetid("", 17), helper.make_opsetid("com.microsoft", 1)]
        return helper.make_model(graph, opset_imports=operators, ir_version=8).SerializeToString()


def _renamed(name: str) -> str:
    for pattern, replacement in _RENAMINGS.items():
        name = re.sub(pattern, replacement, name)
    return name


def _distance_buckets(length: int, n_buckets: int) -> np.ndarray:
    """For each pair of positions: near distances have a bucket each, and far ones share by log."""
    offsets = np.arange(length) - np.arange(length)[:, None]
    distances, per_side, n_near = np.abs(offsets), n_buckets // 2, n_buckets // 4
    share = np.log2(np.maximum(distances, n_near) / n_near) / np.log2(_FAR_APART / n_near)
    far = np.minimum(n_near + (share * (per_side - n_near)).astype(int), per_side - 1)
    return np.where(distances < n_near, distances, far) + per_side * (offsets > 0)
