"""Dask clusters on batch systems."""

import contextlib
import inspect
import logging
from collections.abc import Iterator
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any

from gpy_mufi.checks import require_choice, whole

if TYPE_CHECKING:
    from distributed import Client

_KINDS = {
    "slurm": "SLURMCluster",
    "pbs": "PBSCluster",
    "lsf": "LSFCluster",
    "sge": "SGECluster",
    "oar": "OARCluster",
    "moab": "MoabCluster",
    "htcondor": "HTCondorCluster",
}


def _import_dask(name: str) -> ModuleType:
    try:
        return import_module(name)
    except ImportError:
        raise ImportError(f"This needs {name}. Install the dask extra: pip install '.[dask]'.") from None


@contextlib.contextmanager
def connect(address: str) -> Iterator["Client"]:
    """Connect to a running Dask scheduler. Dask's log is silenced, because a campaign reports errors itself."""
    client_class = _import_dask("distributed").Client
    with contextlib.ExitStack() as stack:
        for log in map(logging.getLogger, ("distributed", "distributed.client")):  # Dask gives each a level of its own
            stack.callback(log.setLevel, log.level)
            log.setLevel(logging.CRITICAL)
        yield stack.enter_context(client_class(address))


@contextlib.contextmanager
def start_cluster(*, kind: str = "slurm", jobs: int = 1, **options: Any) -> Iterator["Client"]:
    """Start a Dask cluster on a batch system, as a context manager that gives a client for `Campaign.run`.

    Each batch job runs one solver at a time, which may use all of the job's `cores`. A job that ends, for example at
    its walltime, is replaced. This needs the `dask` extra.

    Args:
        kind: The batch system: `slurm`, `pbs`, `lsf`, `sge`, `oar`, `moab` or `htcondor`.
        jobs: The number of batch jobs to keep queued or running.
        **options: The options of dask-jobqueue's cluster of that kind, such as `cores`, `walltime`, `queue` and
            `account`. `memory` is required.

    Returns:
        A context manager. Entering it submits the jobs and gives a `distributed.Client`, and leaving it cancels them.

    Example:
        >>> from gpy_mufi.campaign import start_cluster
        >>> def run_on_slurm(campaign, simulate):
        ...     with start_cluster(kind="slurm", jobs=8, cores=16, memory="64GB", walltime="08:00:00") as client:
        ...         return campaign.run(simulate, workers=8, executor=client)
    """
    require_choice("kind of cluster", kind, _KINDS)
    jobs = whole("jobs", jobs, 1)
    cluster_class = getattr(_import_dask("dask_jobqueue"), _KINDS[kind])
    classes = (cluster_class, *cluster_class.job_cls.__mro__[:-1])  # each passes its remaining options to the next
    known = {name for cls in classes for name in inspect.signature(cls).parameters} - {"kwargs", "base_class_kwargs"}
    for name in options:
        require_choice("option of the cluster", name, sorted(known))
    if "memory" not in options:
        raise ValueError('The cluster needs the memory of a job, such as memory = "16GB".')
    # By default Dask would run a solver on each core, and restart a worker whose solver takes the job's memory.
    extra = ["--nthreads", "1", "--memory-limit", "0", *options.pop("worker_extra_args", ())]
    with cluster_class(**{"cores": 1, "processes": 1} | options, worker_extra_args=extra) as cluster:
        cluster.adapt(minimum=jobs, maximum=jobs)
        with _import_dask("distributed").Client(cluster) as client:
            yield client
