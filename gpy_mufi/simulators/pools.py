"""Where runs are executed: in the calling thread, in a thread pool, on any executor, or on a Dask cluster."""

import os
import pickle
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

from gpy_mufi.simulators.results import SimulatorError
from gpy_mufi.simulators.worker import Job, Outcome, Simulator, describe, evaluate

_NO_WORKERS_SECONDS = 10.0  # a shorter time without any worker is an ordinary restart
_STILL_PENDING = "The runs under way stay pending and are not charged again: run again to resume."


def cores() -> int:
    """Count the CPU cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _InlineExecutor(Executor):
    """Runs in the caller's thread, where debuggers, signals and libraries that need the main thread all work."""

    def submit(self, function: Callable, /, *args: Any, **kwargs: Any) -> Future:
        future: Future = Future()
        future.set_result(function(*args, **kwargs))
        return future


class Pool:
    """A fixed number of workers on an executor.

    Args:
        workers: The number of runs in progress at a time.
        executor: Anything with the `submit` method of `concurrent.futures`. By default the pool starts its own threads.

    Attributes:
        local: Whether the workers are the pool's own threads.
        threads: Each solver's share of the cores if there are several local workers, and otherwise None.
        reachable: Whether the connection to the workers still stands.
    """

    reachable = True

    def __init__(self, workers: int, executor: Executor | None = None) -> None:
        if executor is not None and not hasattr(executor, "submit"):
            raise ValueError(f"executor must be a concurrent.futures executor or a Dask client, not {executor!r}.")
        self.workers = workers
        self.local = executor is None
        self.threads = max(1, cores() // workers) if self.local and workers > 1 else None
        self.executor = executor or (ThreadPoolExecutor(workers) if workers > 1 else _InlineExecutor())

    def submit(self, simulate: Simulator, job: Job) -> Future:
        return self.executor.submit(evaluate, simulate, job)

    def check(self) -> None:
        """Check the health of the workers. The campaign calls this regularly while it waits for a run."""

    def outcome(self, future: Future) -> Outcome:
        """Return a finished run's outcome. An error outside the simulator is not the run's fault, so it is raised."""
        try:
            return future.result()
        except BrokenExecutor as error:
            raise SimulatorError(
                f"A worker's process died, and the executor with it: {error} {_STILL_PENDING} If the solver can "
                "crash, run it as a Command, which survives that."
            ) from None
        except CancelledError:
            raise SimulatorError(f"The executor cancelled a run. {_STILL_PENDING}") from None
        except OSError:
            raise
        except Exception as error:
            raise _transfer_error(error) from None

    def close(self) -> None:
        if self.local:
            self.executor.shutdown(wait=False, cancel_futures=True)


class DaskPool(Pool):
    """Workers on a Dask cluster, which may come and go."""

    def __init__(self, workers: int, client: Any) -> None:
        super().__init__(workers, client.get_executor(pure=False))
        self.client = client
        self._last_seen = time.monotonic()
        self._warned = False

    def submit(self, simulate: Simulator, job: Job) -> Future:
        from distributed.protocol.pickle import dumps

        self._require_scheduler()
        try:
            pickled = dumps(simulate)
        except Exception as error:
            raise _transfer_error(error) from None
        return self.executor.submit(_evaluate_pickled, pickled, _import_root(simulate), job)

    def check(self) -> None:
        self._require_scheduler()
        try:
            connected = self.client.nthreads()
        except OSError:
            raise self._connection_lost() from None
        if connected:
            self._last_seen = time.monotonic()
            self._warned = False
        elif not self._warned and time.monotonic() > self._last_seen + _NO_WORKERS_SECONDS:
            self._warned = True
            warnings.warn(
                "The Dask cluster has no workers, so the campaign waits for some. If none are queued, start some, or "
                "stop with Ctrl-C: the runs under way stay pending.",
                stacklevel=1,
            )

    def outcome(self, future: Future) -> Outcome:
        from distributed import KilledWorker

        if future.cancelled() or isinstance(future.exception(), CancelledError):
            raise self._connection_lost()
        error = future.exception()
        if isinstance(error, KilledWorker):  # several workers died during this run, so it is the likely cause
            return Outcome(None, f"Its worker failed. {describe(error)}", 0.0)
        return super().outcome(future)

    def _require_scheduler(self) -> None:
        if self.client.status != "running":
            raise self._connection_lost()

    def _connection_lost(self) -> SimulatorError:
        self.reachable = False
        return SimulatorError(f"The Dask scheduler is gone, or has dropped the runs. {_STILL_PENDING}")


def pool_for(workers: int, executor: Any) -> Pool:
    """Create the pool that suits `executor`: None, a `concurrent.futures` executor, or a Dask client."""
    return DaskPool(workers, executor) if hasattr(executor, "get_executor") else Pool(workers, executor)


def _transfer_error(error: BaseException) -> SimulatorError:
    return SimulatorError(
        f"The simulator cannot reach the workers. {describe(error)}. Define it at the top level of a module that they "
        f"can import, or make it a Command. {_STILL_PENDING}"
    )


def _import_root(simulate: Simulator) -> str | None:
    """Find the entry of `sys.path` from which the simulator's module was imported."""
    name = getattr(simulate, "__module__", None) or ""
    file = getattr(sys.modules.get(name.partition(".")[0]), "__file__", None)
    if file is None:
        return None
    return str(Path(file).parents[1 if Path(file).stem == "__init__" else 0])


def _evaluate_pickled(pickled: bytes, import_root: str | None, job: Job) -> Outcome:
    """Unpickle the simulator on the worker, and run it.

    If Dask unpickled it, a module beside the config would not be found, and the scheduler would have to import it too.
    """
    if import_root is not None and import_root not in sys.path:
        sys.path.append(import_root)
    return evaluate(pickle.loads(pickled), job)
