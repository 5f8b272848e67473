"""Progress bars on standard error."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from dsubmod.runtime.threads import inside_task


@contextmanager
def progress_bar(
    phase: str, total: int | None, progress: bool | None
) -> Iterator[Callable[[int], object]]:
    """Show a bar, and yield ``advance(n)``, which adds `n` newly finished steps to it.

    With ``progress=None`` the bar is shown on a terminal or in a notebook.
    """
    if progress is None:
        progress = not inside_task() and _someone_is_watching()
    if not progress:
        yield lambda n_done: None
        return

    from tqdm import tqdm

    layout = "{desc:<10}{percentage:3.0f}%|{bar}| {n_fmt}/{total_fmt} [{elapsed}<{remaining}]"
    with tqdm(total=total, desc=phase, leave=False, bar_format=layout if total else None) as bar:
        yield bar.update


def _someone_is_watching() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
