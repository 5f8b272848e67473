"""What a strategy is, and the one place that chooses among them."""

from typing import Protocol

from dsubmod.optimize.model import Model
from dsubmod.optimize.problem import Problem
from dsubmod.optimize.solve import Outcome
from dsubmod.runtime import Runner, Scratch, total_memory
from dsubmod.scale.context import linked_coverages
from dsubmod.scale.forecast import Forecast
from dsubmod.scale.funnel import Funnel
from dsubmod.scale.job import QUICK_SECONDS, Job
from dsubmod.scale.linked import Linked
from dsubmod.scale.sampled import Sampled
from dsubmod.scale.separable import Separable

# Exact greedy runs here while it is quick and this small: for facility location, 16,000 items.
_EXACT_BYTES = 1.2e9
_EXACT_INPUT_BYTES = 1 << 28  # it reads its input whole, and copies it
_SURELY_FITS_BYTES = 1 << 28  # any machine has so much, so its memory need not be looked up
_EXACT_MEMORY_SHARE = 0.75  # of the machine's; the rest is for the data and the interpreter
MOST_LINKED_ITEMS = 2**31 - 1  # an index labels its rows with int32


class Strategy(Protocol):
    """A way to run one `Job` in parts."""

    def forecast(self) -> Forecast:
        """What the job will take, from shapes alone."""

    def run(self, runner: Runner, scratch: Scratch) -> tuple[Outcome, bool]:
        """The outcome, and whether it was found to be no better than random picks."""


def runs_exactly(model: Model, problem: Problem, strategy: str) -> bool:
    """Whether the job needs no parts. `strategy` is the user's argument."""
    if strategy != "auto":
        return strategy == "exact"
    inputs = model.needs().inputs
    cost = model.cost(model.n_items, model.n_items, problem.expected_picks())
    if inputs or cost.seconds:  # else it is a given kernel, which is here already
        too_large = (
            cost.n_bytes > _EXACT_BYTES or sum(s.nbytes for s in inputs) > _EXACT_INPUT_BYTES
        )
        if too_large or cost.seconds > QUICK_SECONDS:
            return False
    return cost.n_bytes < _SURELY_FITS_BYTES or cost.n_bytes < _EXACT_MEMORY_SHARE * total_memory()


def choose(job: Job) -> Strategy:
    """The strategy for a job that runs in parts, from what its model needs."""
    labels = job.needs.shared_clusters
    return _funnel_for(job) if labels is None else Separable(job, labels, _funnel_for)


def _funnel_for(job: Job) -> Funnel:
    if not linked_coverages(job.needs):
        return Sampled(job)
    if job.n_items > MOST_LINKED_ITEMS:
        raise ValueError(
            f"{job.model.name} takes at most {MOST_LINKED_ITEMS:,} items, not {job.n_items:,}; "
            "select from parts of the data, or wrap the function in Clustered"
        )
    return Linked(job)
