"""select(): the plan for a large job, and its steps as Dask tasks.

`planning` sizes the job. `workspace` partitions the data, `nominate` finds candidates, and `merge`
picks among them level by level, each on a kernel from `link` or a shortlist from `screen`.
`separable` serves functions that are sums over clusters, `cover` finds the shortest selection that
reaches a target, and `doubts` warns of picks that are no better than random.
"""

from dsubmod.scale.entry import plan, select
from dsubmod.scale.estimate import estimate_values

__all__ = ["estimate_values", "plan", "select"]
