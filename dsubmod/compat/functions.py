"""Submodlib's ``functions`` package, in which each class also has a module of its own.

``FacilityLocationFunction`` is in ``functions.facilityLocation``, and so on. The modules hold
nothing else, so they are made here instead of being 26 files.
"""

import sys
from types import ModuleType

from dsubmod.compat import concepts, enums, measures, pairwise
from dsubmod.compat.base import SetFunction

__path__: list[str] = []  # makes this a package
__all__ = ["SetFunction", *pairwise.__all__, *measures.__all__, *concepts.__all__]


def _add_module(stem: str, *members: type) -> None:
    name = stem[0].lower() + stem[1:]
    module = ModuleType(f"{__name__}.{name}", members[0].__doc__)
    vars(module).update({member.__name__: member for member in members})
    globals()[name] = sys.modules[module.__name__] = module


_add_module("SetFunction", SetFunction)
for _family in (pairwise, measures, concepts):
    for _name in _family.__all__:
        globals()[_name] = getattr(_family, _name)
        _stem = _name.removesuffix("Function")
        _enum = [getattr(enums, _stem)] if hasattr(enums, _stem) else []
        _add_module(_stem, globals()[_name], *_enum)
