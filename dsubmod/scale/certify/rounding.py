"""Worst cases for how far a float32 similarity lies from the one that exact arithmetic gives."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from dsubmod.kernels.metric import Metric, squared_norms
from dsubmod.optimize.model import Model
from dsubmod.optimize.similarity import Vectors
from dsubmod.scale.certify.cover import Cover
from dsubmod.stores import GroundSet

UNIT = 2.0**-24  # the relative error of one rounding to float32
_UNDERFLOW = 2e-38  # the absolute error of one, where a result is flushed to 0
_CANCELLED = 2e-3  # a smaller share of the squared lengths is redone by differences (`expand`)


def cover_error(cover: Cover) -> float:
    """What errors in its similarities may change a term's value by, for any picks.

    Twice that of one computation: a bound found in float32 then holds in exact arithmetic, and for
    any other float32 computation too.
    """
    coverage: Any = cover.coverage
    errors = 4 * UNIT * cover.floor.astype(np.float64) + _UNDERFLOW
    if isinstance(space := coverage.similarity, Vectors):
        errors += _errors(space, space.ground)
    for factor, reference in ((coverage.eta, coverage.query), (coverage.nu, coverage.private)):
        if reference is not None and reference.space is not None:
            errors += factor * _errors(reference.space, reference.source)
    return 2 * float(np.sum(cover.weights * errors))


def relative_error(model: Model) -> float:
    """The allowance, as a share of the value, for a term whose gains give the bound."""
    space = None if model.lead is None else model.lead.vectors
    if space is None:
        return 16 * UNIT
    return (128 if space.metric.euclidean else 8) * _product_error(space)


def _errors(space: Vectors, candidates: GroundSet) -> np.ndarray | float:
    """For each represented item, the largest error in its similarity to one of the candidates."""
    metric, product, width = space.metric, _product_error(space), space.ground.n_features
    if metric.name == "cosine":
        return product  # the product's and the lengths', halved
    lengths = _lengths(metric, space.others)
    if metric.name == "dot":
        return product * lengths * _lengths(metric, candidates).max() + width * _UNDERFLOW

    # A distance D that is off by e moves the similarity by gamma * e * exp(-gamma * D). A
    # candidate's length is at most the item's plus D, and gamma * D * exp(-gamma * D) is below 1.
    scaled = metric.gamma * math.sqrt(2) * lengths
    offset = 0 if metric.centre is None else np.linalg.norm(metric.centre.astype(np.float64))
    reading = 4 * UNIT * (scaled + metric.gamma * offset + 4)  # with centring, root and power
    underflow = metric.gamma * math.sqrt(width * 2.0**-147)
    if metric.sparse:  # by products in float64, which nothing redoes
        return np.minimum(reading + underflow + math.sqrt(width) * 2.0**-25 * (scaled + 1), 1)
    shrink = math.sqrt(max(1 - product / _CANCELLED, 1e-12))  # D over the computed D, at least
    relative = product / _CANCELLED / (1 + shrink)
    peak = 1 / (math.e * shrink)
    cancelling = relative * np.minimum(peak, math.sqrt(_CANCELLED) * (scaled + 2 * peak))
    return np.minimum(reading + underflow + cancelling, 1)


def _product_error(space: Vectors) -> float:
    """Of a product and the squared lengths beside it, as a share of those."""
    width = space.ground.n_features
    return 16 * UNIT + width * 2.0**-50 if space.metric.sparse else (1.125 * width + 32) * UNIT


def _lengths(metric: Metric, source: GroundSet) -> np.ndarray:
    squares = [squared_norms(metric.prepare(source.read(*span))) for span in source.spans()]
    return 1.001 * np.sqrt(
        np.concatenate(squares, dtype=np.float64) + source.n_features * 2.0**-149
    )
