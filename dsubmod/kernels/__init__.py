"""Similarities, k-means, and dense and nearest-neighbour kernels.

In one process: `metric`, `dense`, `kmeans` and `search`. On Dask: `centres` routes rows by
k-means, `index` builds a search index, and `knn` (with `nndescent`) makes the kNN kernel.
`distances` recognises distances that were given as a kernel.
"""
