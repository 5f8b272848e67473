"""Similarities, k-means, and dense and nearest-neighbour kernels.

In one process: `metric`, `dense`, `kmeans`, `cells`, and `search` in a `precision`. On Dask:
`centres` routes rows by k-means; `index` builds a `stored_index`, whose method `tuning` chooses and
to which `graph` may add; `knn` (with `nndescent`) makes the kNN kernel, and `recall` judges it.
`distances` recognises distances that were given as a kernel.
"""
