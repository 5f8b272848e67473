"""What the steps of a run have in common."""

import logging
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dsubmod.optimize.selection import Selection
from dsubmod.stores import GroundSet
from dsubmod.workflow.backends import describe_cluster, open_cluster
from dsubmod.workflow.config import Workflow
from dsubmod.workflow.folder import RunFolder

logger = logging.getLogger("dsubmod.workflow")

Details = Mapping[str, Any]


class Step(NamedTuple):
    """A unit of work that is either done or still to `perform`.

    Generators yield the steps one at a time, since what one must do depends on those before it. A
    dry run performs none, so a generator must cope with a step having had no effect.
    """

    name: str
    details: Details
    perform: Callable[[], Details] | None = None  # None if it is done; returns more details
    explain: Callable[[], str] | None = None  # the plan, for a dry run


class Run:
    """The state that steps pass on to later steps."""

    def __init__(
        self,
        workflow: Workflow,
        resources: ExitStack,
        client: Any,
        overwrite: bool,
        progress: bool | None,
    ) -> None:
        self.workflow = workflow
        self.folder = RunFolder(workflow.run_folder)
        self.overwrite = overwrite
        self.progress = progress
        # A dry run leaves these unset where the step that makes them is still to do.
        self.ground: GroundSet | None = None
        self.dropped: np.ndarray | None = None  # the rows of duplicates and leaks
        self.kernel_url: str | None = None
        self.selections: dict[str, Selection] = {}
        self.queries: dict[str, Any] = {}  # those in text, embedded once
        self._resources = resources
        self._given_client = client

    @cached_property
    def client(self) -> Any:
        """The cluster, started on first use: a run with nothing to compute starts none."""
        if self._given_client is not None:
            return self._given_client
        logger.info("running on %s", describe_cluster(self.workflow.cluster))
        return self._resources.enter_context(open_cluster(self.workflow.cluster))
