"""Workflow files: unattended runs that resume after any failure.

`schema` and `config` read and check a file. `execution` walks the `steps` of a run, each of which
asks the run `folder` whether it is done: `inputs` (ingest and kernel), `deduplicating`,
`selections`, the recurring `batches`, `certifying` and `publishing`. `backends` and `jobqueue`
provide the cluster, over `tls`; `manifest` tells the outside what happened.
"""

from dsubmod.workflow.execution import run_workflow
from dsubmod.workflow.folder import RunLockedError
from dsubmod.workflow.manifest import workflow_status

__all__ = ["RunLockedError", "run_workflow", "workflow_status"]
