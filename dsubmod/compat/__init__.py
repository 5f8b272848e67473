"""Submodlib's names, as thin adapters: ``import dsubmod.compat as submodlib``.

`pairwise`, `measures` and `concepts` translate each class's arguments into a native function, with
Submodlib's similarities from `inputs`. `base` gives them Submodlib's methods and `greedy` its
rules for `maximize`. `helper` and `functions` are the modules of those names in Submodlib.
"""

from dsubmod.compat import functions, helper
from dsubmod.compat.base import SetFunction
from dsubmod.compat.concepts import *  # noqa: F403
from dsubmod.compat.enums import ConcaveOverModular, FeatureBased
from dsubmod.compat.measures import *  # noqa: F403
from dsubmod.compat.pairwise import *  # noqa: F403

__version__ = "0.0.3"  # of the Submodlib whose interface this is

__all__ = ["ConcaveOverModular", "FeatureBased", "SetFunction", "functions", "helper"]
__all__ += [name for name in functions.__all__ if name != "SetFunction"]
