"""Keeps a worker's threads from starting more tasks than its memory holds."""

import threading
from collections.abc import Callable
from typing import Any

from dsubmod.runtime.threads import heartbeat

_POLL_SECONDS = 0.2
_changed = threading.Condition()
_running: list[int] = []  # the bytes of each task in this process, whichever job it is of


def run_when_room(func: Callable[..., Any], n_bytes: int, room: int, *arguments: Any) -> Any:
    """Call `func` once its `n_bytes` fit in `room` beside the running tasks, or none runs."""
    with _changed:
        while _running and sum(_running) + n_bytes > room:
            _changed.wait(_POLL_SECONDS)
            heartbeat()
        _running.append(n_bytes)
    try:
        return func(*arguments)
    finally:
        with _changed:
            _running.remove(n_bytes)
            _changed.notify_all()
