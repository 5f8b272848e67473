"""Similarities, partitioning, and dense and nearest-neighbour kernels.

In one process: `metric`, `dense`, `kmeans` and `search`. On Dask: `partition` regroups a ground
set, `index` builds a search index over it, and `knn` (with `nndescent`) makes the kNN kernel.
`distances` recognises distances that were given as a kernel.
"""
