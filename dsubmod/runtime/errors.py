"""Failures that are no fault of the caller's arguments."""


class ClusterError(RuntimeError):
    """The cluster cannot do the work: it is unreachable, has no workers, or keeps losing them."""


class DamagedFileError(OSError):
    """A scratch or checkpoint file is missing or is not what was written."""


class TaskCancelled(BaseException):
    """Ends a task whose run is over. Not an Exception, so that users' code does not swallow it."""
