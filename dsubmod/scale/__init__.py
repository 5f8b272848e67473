"""`select` and `plan`: a model too large for one process, as rounds of independent tasks.

`entry` checks the arguments. `strategy` runs a small job exactly, and gives any other, as a `job`,
to one of three strategies, which also makes its `forecast`::

    the input, in blocks
          | partition (`workspace`): one pass samples it, and one sorts it by route
          v
    groups in scratch -------------------------------------------+
          | nominate (`nominate`, `nominator`):                  |
          |   greedy on each cluster of a group                  |
          v                                                      |
    a `pool` of candidates -----------+                          |
          |                           |                          |
       `linked`                   `sampled`                 `separable`
    for a coverage term        for any other model       for a sum over clusters
          |                           |                          |
    +-> link items to           nominate again until      each cluster's own greedy,
    |   near candidates         one task can merge        taken in order of gain
    |     |                           |                          |
    +-- `merge`, by level          `merge`                       |
          | measure                   | measure                  |
          v                           v                          v
    the picks, with a warning (`doubts`) if they are no better than random

The first two share the steps of a `funnel`, the questions that their `sizes` answer, and the search
for a `target`. Tasks get a `context`: the model without its data. `checkpoint` names a job, and
`estimate` values given subsets.

Terms
-----
candidate, represented item
    An item that a scope may pick, and one that the picks should stand for.
held
    Chosen already: the user's initial items, and the picks of earlier merges.
slot
    The number of one of a model's inputs. A `Part` holds some items' rows in each slot.
side
    The slots that describe the same items: the ground set, or a separate represented set.
route, group
    A router gives each row a route: its nearest centre, a draw or its label. A route's rows are a
    group, or several if they are too many. A group is one task's work, as `Extent`s of files.
cluster
    The items of a group on which one greedy runs. Dask's is always a `DaskCluster`.
nominee
    An item that its cluster's greedy picked. The nominees are the merges' candidates.
level, region, round
    A level is a merge up to some number of picks. One too large for a task is split into regions,
    which are runs of groups and work side by side, or into rounds, which run in turn.
pace
    Where a merge pauses, to leave the rest of the budget to later levels or rounds.
link, reach
    A sparse kernel from items to their nearest candidates, and how many picks such a list spans.
hopes
    The cover that an item can expect from picks beyond its list. Without it, greedy would overrate
    the first pick in every list.
"""

from dsubmod.scale.entry import plan, select
from dsubmod.scale.estimate import estimate_values

__all__ = ["estimate_values", "plan", "select"]
