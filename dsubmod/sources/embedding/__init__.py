"""Text into vectors, for `ingest` and for queries.

`files` finds a model's folder and reads its configuration. `encoder` runs it, on ONNX Runtime, with
the graph from `bert` where the model has none of its own. `embedder` spreads that over threads or
workers and resumes it, and `queries` embeds a query with a store's model.
"""
