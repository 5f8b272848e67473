"""From a workflow's ``[cluster]`` table to a Dask client."""

import os
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

from dsubmod.runtime import connect, cpu_count, local_client
from dsubmod.runtime.clients import parse_memory
from dsubmod.runtime.dask_cluster import DEFAULT_WORKER_TIMEOUT
from dsubmod.workflow.jobqueue import batch_client, check_batch_system
from dsubmod.workflow.schema import BATCH_SYSTEMS

_TLS_FILES = ("tls_ca_file", "tls_cert", "tls_key")
_LONGEST_WAIT_FOR_SCHEDULER = 60.0


def check_cluster(cluster: Mapping[str, Any]) -> None:
    """Refuse a cluster that this machine could not start or join, without trying to."""
    if "memory" in cluster:
        parse_memory(cluster["memory"])
    if cluster["type"] in BATCH_SYSTEMS:
        check_batch_system(cluster)
    for key in _TLS_FILES:
        if key in cluster and not os.access(cluster[key], os.R_OK):
            raise ValueError(f"{key} in [cluster]: cannot read {cluster[key]}; check the path")


def describe_cluster(cluster: Mapping[str, Any]) -> str:
    kind = cluster["type"]
    if kind == "local":
        return f"{cluster.get('workers', cpu_count())} local worker processes"
    if kind == "scheduler":
        return f"the scheduler at {cluster.get('address') or cluster['scheduler_file']}"
    if kind in BATCH_SYSTEMS:
        return (
            f"{cluster['min_jobs']} to {cluster['max_jobs']} {kind} jobs, each with "
            f"{cluster['cores']} cores and {cluster['memory']} for {cluster['walltime']}"
        )
    return "threads in this process"


@contextmanager
def open_cluster(cluster: Mapping[str, Any]) -> Iterator[Any]:
    """Yield a client, or None for threads. Workers started here are released at the end."""
    settings: AbstractContextManager = nullcontext()
    if "worker_timeout" in cluster:
        import dask.config

        settings = dask.config.set({"dsubmod.worker-timeout": cluster["worker_timeout"]})
    with settings, _open_client(cluster) as client:
        yield client


def _open_client(cluster: Mapping[str, Any]) -> AbstractContextManager:
    kind = cluster["type"]
    if kind == "local":
        return local_client(cluster.get("workers", cpu_count()), cluster.get("memory"))
    if kind == "scheduler":
        patience = cluster.get("worker_timeout", DEFAULT_WORKER_TIMEOUT)
        return connect(
            cluster.get("address"),
            cluster.get("scheduler_file"),
            security=_security(cluster),
            timeout=min(patience, _LONGEST_WAIT_FOR_SCHEDULER),
        )
    return batch_client(cluster) if kind in BATCH_SYSTEMS else nullcontext()


def _security(cluster: Mapping[str, Any]) -> Any:
    if "tls_cert" not in cluster:
        return None
    from dsubmod.workflow.tls import TidySecurity

    return TidySecurity(
        tls_ca_file=cluster["tls_ca_file"],
        tls_client_cert=cluster["tls_cert"],
        tls_client_key=cluster.get("tls_key"),
        require_encryption=True,
    )
