"""Failures that are no fault of the caller's arguments, and warnings."""

import inspect
import warnings


def warn_user(message: str) -> None:
    """Warn at the line that called into this package, however deep the cause was found."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("dsubmod."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


class ClusterError(RuntimeError):
    """The cluster cannot do the work: it is unreachable, has no workers, or keeps losing them."""


class DamagedFileError(OSError):
    """A scratch or checkpoint file is missing or is not what was written."""


class TaskCancelled(BaseException):
    """Ends a task whose run is over. Not an Exception, so that users' code does not swallow it."""
