"""Build a set function from a name and plain parameters, for commands and workflow files.

The tables here also make the command's help, so importing this module loads no NumPy.
"""

from __future__ import annotations

import math
import os
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from importlib import import_module
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

if TYPE_CHECKING:
    from dsubmod.functions.base import SetFunction


class Parameter(NamedTuple):
    """What a parameter accepts. ``"values"`` is one value per item: a column or a .npy file."""

    kind: Literal["number", "count", "text", "path", "values"]
    help: str


class Family(NamedTuple):
    """A public class, and the parameters that it takes and cannot do without."""

    module: str  # in `functions`
    class_name: str
    takes: tuple[str, ...]
    needs_one_of: tuple[str, ...] = ()


PARAMETERS = {
    "metric": Parameter("text", "cosine (default), euclidean or dot"),
    "gamma": Parameter("number", "euclidean similarity is exp(-gamma * distance)"),
    "kernel": Parameter("path", "a stored kernel to use in place of the metric"),
    "n_neighbors": Parameter("count", "define the function on a kernel of N nearest neighbours"),
    "represented": Parameter("path", "vectors to represent, if not the items themselves"),
    "weights": Parameter("values", "a weight per represented item, concept or feature"),
    "query": Parameter("path", "vectors, concepts or plain text that the picks should resemble"),
    "private": Parameter("path", "vectors, concepts or plain text that the picks should avoid"),
    "query_kernel": Parameter("path", "items x queries similarities, in place of the query"),
    "private_kernel": Parameter("path", "items x private similarities, in place of the vectors"),
    "query_query_kernel": Parameter("path", "log-determinant: similarities among the queries"),
    "private_private_kernel": Parameter("path", "log-determinant: the same of the private set"),
    "query_private_kernel": Parameter("path", "log-determinant: queries x private similarities"),
    "eta": Parameter("number", "how much the query counts"),
    "nu": Parameter("number", "how much the private set counts"),
    "lam": Parameter("number", "graph cut's penalty on similar picks"),
    "ridge": Parameter("number", "added to the log-determinant kernel's diagonal"),
    "alpha": Parameter("number", "the share at which saturated coverage saturates"),
    "concave": Parameter("text", "sqrt, log or inverse"),
    "scores": Parameter("values", "the modular function's score per item"),
    "clusters": Parameter("values", "sum the function over the clusters with these labels"),
    "n_clusters": Parameter("count", "sum the function over N k-means clusters"),
    "quality": Parameter("values", "add each pick's score to the function's value"),
    "quality_weight": Parameter("number", "multiplies the quality scores (default 1)"),
}

MAY_BE_TEXT = ("query", "private")
_SIMILARITY = ("metric", "gamma", "kernel", "n_neighbors")
_DISTANCE = ("metric", "kernel", "n_neighbors")
_QUERY = ("query", "query_kernel")
_PRIVATE = ("private", "private_kernel", "nu")
_AMONG_SETS = ("query_query_kernel", "private_private_kernel", "query_private_kernel")
_CONCEPTS = ("weights", "query", "private")
_ANY_FUNCTION = ("clusters", "n_clusters", "quality", "quality_weight")

FUNCTIONS = {
    "facility-location": Family(
        "facility_location",
        "FacilityLocation",
        (*_SIMILARITY, "represented", "weights", *_QUERY, "eta", *_PRIVATE),
    ),
    "facility-location-query": Family(
        "query", "FacilityLocationQuery", ("metric", "gamma", *_QUERY, "eta"), _QUERY
    ),
    "graph-cut": Family(
        "graph_cut", "GraphCut", (*_SIMILARITY, "lam", "represented", *_QUERY, *_PRIVATE)
    ),
    "log-determinant": Family(
        "log_determinant",
        "LogDeterminant",
        (*_SIMILARITY, "ridge", *_QUERY, "eta", *_PRIVATE, *_AMONG_SETS),
    ),
    "concave-over-modular": Family(
        "query", "ConcaveOverModular", ("metric", "gamma", *_QUERY, "concave", "eta"), _QUERY
    ),
    "set-cover": Family("features", "SetCover", _CONCEPTS),
    "probabilistic-set-cover": Family("features", "ProbabilisticSetCover", _CONCEPTS),
    "feature-based": Family("features", "FeatureBased", ("concave", "weights")),
    "disparity-sum": Family("disparity", "DisparitySum", _DISTANCE),
    "disparity-min": Family("disparity", "DisparityMin", _DISTANCE),
    "disparity-min-sum": Family("disparity", "DisparityMinSum", _DISTANCE),
    "saturated-coverage": Family(
        "saturated_coverage", "SaturatedCoverage", (*_SIMILARITY, "alpha")
    ),
    "modular": Family("modular", "Modular", ("scores",), ("scores",)),
}


def check_function(name: str, parameters: Mapping[str, Any]) -> Family:
    """Check a function's name and its parameters' names and types, without opening a file.

    A parameter that is None counts as not given.
    """
    family = FUNCTIONS.get(str(name).replace("_", "-"))
    if family is None:
        raise ValueError(f"unknown function {name!r}; {_suggest(str(name), FUNCTIONS)}")
    given = {key: value for key, value in parameters.items() if value is not None}
    allowed = (*family.takes, *_ANY_FUNCTION)
    for key, value in given.items():
        if key not in PARAMETERS:
            raise ValueError(f"{name} has no parameter {key!r}; {_suggest(key, allowed)}")
        if key not in allowed:
            takers = ", ".join(other for other, entry in FUNCTIONS.items() if key in entry.takes)
            raise ValueError(f"{name} does not take {key}; leave it out, or use one of: {takers}")
        _check_type(key, value)
    if family.needs_one_of and not given.keys() & set(family.needs_one_of):
        raise ValueError(f"{name} needs {' or '.join(family.needs_one_of)}")
    if "clusters" in given and "n_clusters" in given:
        raise ValueError("give clusters or n_clusters, not both")
    if "quality_weight" in given and "quality" not in given:
        raise ValueError("quality_weight needs quality, the scores that it multiplies")
    return family


def build_function(name: str, data: Any, **parameters: Any) -> SetFunction:
    """Build the function called `name` on `data`, which may be None if a kernel is given.

    `clusters` or `n_clusters` wraps it in ``Clustered``; `quality` then adds a ``Modular`` term.
    """
    from dsubmod.functions.clustered import Clustered
    from dsubmod.functions.modular import Modular
    from dsubmod.sources import open_ground_set

    family = check_function(name, parameters)
    given = {key: value for key, value in parameters.items() if value is not None}
    ground = None if data is None else open_ground_set(data)
    for key, value in given.items():
        if PARAMETERS[key].kind == "values":
            given[key] = read_values(value, ground, key)
        elif family.takes == _CONCEPTS and key in _CONCEPTS:
            given[key] = _read_concepts(value, key)
    clusters, n_clusters, quality, weight = (given.pop(key, None) for key in _ANY_FUNCTION)

    function: SetFunction
    if "scores" in given:
        function = Modular(given["scores"], data=ground)
    else:
        module = import_module(f"dsubmod.functions.{family.module}")
        function = getattr(module, family.class_name)(ground, **given)
    if clusters is not None or n_clusters is not None:
        function = Clustered(function, labels=clusters, n_clusters=n_clusters)
    if quality is not None:
        scores = Modular(quality, data=ground)
        function = function + (scores if weight is None else weight * scores)
    return function


def read_values(spec: Any, ground: Any, name: str) -> Any:
    """Return the values that `spec` names: a .npy file's, or a column's of `ground`.

    They are left unread where that is possible. Anything but a name is returned as it is.
    """
    from dsubmod.optimize.values import open_column
    from dsubmod.runtime.locations import absolute, extension, is_remote
    from dsubmod.sources.columns import FileColumn

    if not isinstance(spec, str | os.PathLike):
        return spec
    spec = os.fspath(spec)
    if extension(spec) == ".npy":
        in_place = None if is_remote(url := absolute(spec)) else FileColumn.of_npy(url)
        return _load_vector(spec, name) if in_place is None else in_place
    return open_column(name, spec, ground, None)


def _read_concepts(spec: Any, name: str) -> Any:
    from dsubmod.runtime.locations import extension

    if not isinstance(spec, str | os.PathLike):
        if isinstance(spec, dict):
            raise ValueError(f"{name} must be concepts for this function, not text")
        return spec
    spec = os.fspath(spec)
    if extension(spec) == ".npy":
        return _load_vector(spec, name)
    try:
        return [int(concept) for concept in spec.split(",")]
    except ValueError:
        raise ValueError(
            f"{name} must be concept numbers such as 0,4,7 or a .npy file of them, not {spec!r}"
        ) from None


def _load_vector(url: str, name: str) -> Any:
    import numpy as np

    from dsubmod.runtime import storage
    from dsubmod.sources.in_place import existing_url

    url = existing_url(url, name)
    try:
        with storage.open_file(url) as file:
            values = np.lib.format.read_array(file, allow_pickle=False)
    except ValueError as error:
        raise ValueError(f"{name}: {url} is not a .npy file of numbers or text: {error}") from None
    if values.ndim != 1:
        raise ValueError(f"{name}: {url} must hold a 1-D array, not one of shape {values.shape}")
    return values


def _check_type(name: str, value: Any) -> None:
    kind = PARAMETERS[name].kind
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    if kind == "number" and not (is_number and math.isfinite(value)):
        raise ValueError(f"{name} must be a finite number, not {value!r}")
    if kind == "count" and not (is_number and isinstance(value, int) and value >= 1):
        raise ValueError(f"{name} must be a whole number of at least 1, not {value!r}")
    if kind == "text" and not isinstance(value, str):
        raise ValueError(f"{name} must be text ({PARAMETERS[name].help}), not {value!r}")
    if name in MAY_BE_TEXT and isinstance(value, dict) and list(value) == ["text"]:
        texts = value["text"] if isinstance(value["text"], list) else [value["text"]]
        if not texts or not all(isinstance(text, str) and text.strip() for text in texts):
            raise ValueError(f"the text of {name} must be a text or a list of them, not {value!r}")
    elif kind in ("path", "values") and isinstance(value, int | float | dict):
        wanted = "a path" if kind == "path" else "a column's name or a .npy file"
        raise ValueError(f"{name} must be {wanted}, not {value!r}")


def _suggest(word: str, choices: Iterable[str]) -> str:
    choices = list(choices)
    close = get_close_matches(word.lower(), choices, n=1)
    return f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(choices)}"
