"""The two enumerations that Submodlib keeps in ``submodlib_cpp``."""

from enum import IntEnum
from typing import Any

from dsubmod.kernels.checks import check_choice

_CONCAVE = {"squareRoot": "sqrt", "inverse": "inverse", "logarithmic": "log"}


class FeatureBased(IntEnum):
    """The concave function of `FeatureBasedFunction`: sqrt(x), x / (1 + x) or log(1 + x)."""

    squareRoot = 0
    inverse = 1
    logarithmic = 2


class ConcaveOverModular(IntEnum):
    """The concave function of `ConcaveOverModularFunction`, as in `FeatureBased`."""

    squareRoot = 0
    inverse = 1
    logarithmic = 2


# Submodlib has the members under both spellings.
FeatureBased.Type = FeatureBased  # type: ignore[attr-defined]
ConcaveOverModular.Type = ConcaveOverModular  # type: ignore[attr-defined]


def concave_name(mode: Any) -> str:
    """The native name for a member of these enumerations, or of Submodlib's own."""
    return _CONCAVE[check_choice("mode", getattr(mode, "name", mode), _CONCAVE)]
