"""Naming a checkpoint after everything that determines its job, so that none is ever stale."""

import copyreg
import hashlib
import os
import sys
import sysconfig
import types
from collections.abc import Iterator, Mapping
from functools import cache, cached_property
from typing import Any

import numpy as np

from dsubmod import __version__
from dsubmod.runtime.resume import job_folder
from dsubmod.stores import GroundSet

_SCALARS = (type(None), bool, int, float, complex, str, bytes, range, slice, types.EllipsisType)
_BLOCK_BYTES = 16 << 20


def checkpoint_folder(checkpoint: str | os.PathLike, *parts: Any) -> str:
    """Return the subfolder of `checkpoint` that belongs to the job that `parts` determine."""
    return job_folder(checkpoint, fingerprint(__version__, *parts))


def fingerprint(*parts: Any) -> str:
    """Return a digest of `parts` that is the same in every process.

    It covers an object's pickled state, and for a user's own class or function also its code and
    the globals that the code names. Pickle's bytes would not do: they depend on object identity
    and on the order of sets, and name a class without its code.
    """
    return _Fingerprinter().digest(parts).hex()[:24]


class _Fingerprinter:
    def __init__(self) -> None:
        # Holding each object keeps its id from being given to another.
        self._seen: dict[int, tuple[Any, bytes]] = {}

    def digest(self, value: Any) -> bytes:
        if isinstance(value, np.generic) and value.dtype.kind in "biufU":
            value = value.item()
        if type(value) in _SCALARS:
            return hashlib.sha256(repr(value).encode()).digest()
        if id(value) not in self._seen:
            self._seen[id(value)] = (value, b"cycle %d" % len(self._seen))
            digest = hashlib.sha256()
            for piece in self._pieces(value):
                digest.update(piece)
            self._seen[id(value)] = (value, digest.digest())
        return self._seen[id(value)][1]

    def _pieces(self, value: Any) -> Iterator[bytes | memoryview]:
        if type(value) in (tuple, list):
            yield b"sequence"
            yield from map(self.digest, value)
        elif type(value) in (dict, types.MappingProxyType):
            yield b"mapping"
            yield from map(self.digest, value.items())
        elif type(value) in (set, frozenset):
            yield b"set"
            yield from sorted(map(self.digest, value))
        elif type(value) in (np.ndarray, np.memmap):
            yield from self._array_pieces(value)
        else:
            yield self.digest(_describe(value))

    def _array_pieces(self, array: np.ndarray) -> Iterator[bytes | memoryview]:
        yield f"array {array.dtype} {array.shape}".encode()
        if array.dtype.hasobject or array.ndim == 0:
            yield self.digest(array.tolist())
        elif array.size:
            step = max(_BLOCK_BYTES // array[:1].nbytes, 1)
            for start in range(0, len(array), step):
                yield array[start : start + step].ravel().view(np.uint8).data


def _describe(value: Any) -> tuple:
    """Return simpler values that determine `value`."""
    if isinstance(value, GroundSet):
        return ("ground set", value.fingerprint())
    if isinstance(value, os.PathLike):
        return ("path", os.fspath(value))
    if isinstance(value, types.ModuleType):
        return _describe_module(value)
    if isinstance(value, types.CodeType):
        return ("code", value.co_code, value.co_consts, value.co_names)
    if isinstance(value, type):
        if _is_library(value.__module__):
            return _library_name(value, value.__qualname__)
        return ("class", value.__qualname__, value.__bases__, _members(vars(value)))
    if isinstance(value, types.FunctionType):
        return _describe_function(value)
    if isinstance(value, staticmethod | classmethod):
        return ("method", value.__func__)
    if isinstance(value, types.MethodType):
        return ("bound method", value.__func__, value.__self__)
    if isinstance(value, property):
        return ("property", value.fget)
    if isinstance(value, cached_property):
        return ("property", value.func)
    if _is_sparse(value):
        rows = value.tocsr()
        return ("sparse", rows.shape, rows.indptr, rows.indices, rows.data)
    return _describe_by_pickling(value)


def _describe_function(function: types.FunctionType) -> tuple:
    closure = [cell.cell_contents for cell in function.__closure__ or ()]
    if _is_library(function.__module__):
        name = _library_name(function, function.__qualname__)
        return (name, function.__code__.co_firstlineno, closure)
    scope = function.__globals__
    used = {name: scope[name] for name in _names_in(function.__code__) if name in scope}
    defaults = (function.__defaults__, function.__kwdefaults__)
    return ("function", function.__code__, defaults, closure, used)


def _describe_module(module: types.ModuleType) -> tuple:
    path = getattr(module, "__file__", None)
    if _is_library(module.__name__) or path is None:
        return ("module", module.__name__, _version_of(module.__name__))
    with open(path, "rb") as file:
        return ("module", module.__name__, file.read())


def _describe_by_pickling(value: Any) -> tuple:
    try:
        reducer = copyreg.dispatch_table.get(type(value))
        recipe = reducer(value) if reducer else value.__reduce_ex__(4)
    except TypeError as error:
        raise TypeError(
            f"checkpoint: cannot tell whether the function's {type(value).__name__} has changed "
            "between runs; keep only picklable values in the function, or leave out checkpoint="
        ) from error
    if isinstance(recipe, str):  # pickled by name, like a built-in or a decorated function
        return (_library_name(value, recipe), getattr(value, "__wrapped__", None))
    return ("object", *(list(part) if isinstance(part, Iterator) else part for part in recipe))


def _members(namespace: Mapping[str, Any]) -> dict[str, Any]:
    """Return a class's methods and constants, without Python's own bookkeeping."""
    return {
        name: member
        for name, member in namespace.items()
        if isinstance(member, types.FunctionType) or not name.startswith(("__", "_abc_"))
    }


def _names_in(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names_in(constant)


def _is_sparse(value: Any) -> bool:
    sparse = sys.modules.get("scipy.sparse")
    return sparse is not None and sparse.issparse(value)


def _library_name(value: Any, name: str) -> tuple:
    module = getattr(value, "__module__", None) or ""
    return ("name", module, name, _version_of(module))


def _version_of(module: str) -> str:
    return str(getattr(sys.modules.get(module.partition(".")[0]), "__version__", ""))


@cache
def _is_library(module: str | None) -> bool:
    """Return whether `module` is installed code, which its name and version identify."""
    package = (module or "").partition(".")[0]
    if package == "dsubmod" or package in sys.stdlib_module_names:
        return True
    path = getattr(sys.modules.get(package), "__file__", None) or ""
    installed = path.startswith(sysconfig.get_path("purelib")) or "-packages" + os.sep in path
    return installed and bool(_version_of(package))
