"""What a worker does, here or on another machine: one run of a simulator, and a backup of its outcome."""

import contextlib
import errno
import json
import time
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from gpy_mufi.simulators.command import Command
from gpy_mufi.simulators.field import Field
from gpy_mufi.simulators.field_store import restored, stored
from gpy_mufi.simulators.results import Dropped, Missing, SimulatorError, normalise_answer

Simulator = Callable[..., Any]

_DISK_FULL = {errno.ENOSPC, getattr(errno, "EDQUOT", errno.ENOSPC)}  # not the run's fault, so it stays pending


class Job(NamedTuple):
    """A run for a worker to make. `path` is the campaign's folder. The other fields are as in `Command.execute`."""

    point: dict[str, Any]
    run_id: int
    path: Path | None
    threads: int | None
    mesh: list[str]
    stop_file: Path


class Outcome(NamedTuple):
    """What a worker reports about a run.

    Attributes:
        answer: What the simulator returned, or None if it failed.
        failure: The reason for the failure, or None if it succeeded.
        seconds: The run's time, not counting any wait for another run's mesh.
        mesh_seconds: The part of that time spent on making a new mesh, if that is known.
    """

    answer: Any
    failure: str | None
    seconds: float
    mesh_seconds: float | None = None


def evaluate(simulate: Simulator, job: Job) -> Outcome:
    """Run the simulator. A result is also saved in the campaign's folder, in case the campaign dies meanwhile."""
    answer: Any = None
    failure = mesh_seconds = None
    waited = 0.0
    start = time.perf_counter()
    try:
        if isinstance(simulate, Command):
            runs = job.path / "runs" if job.path else None
            returned, _, mesh_seconds, waited = simulate.execute(
                job.point,
                run_id=job.run_id,
                parent=runs,
                threads=job.threads,
                mesh=job.mesh,
                stop_file=job.stop_file,
                allow_missing=True,
            )
            if simulate.mesh_steps and mesh_seconds is None:  # another run, or an earlier attempt, has made the mesh
                mesh_seconds = 0.0
        else:
            returned = simulate(**job.point)
        answer = normalise_answer(returned)
    except SimulatorError as error:
        failure = str(error)
    except KeyboardInterrupt:
        if not job.stop_file.exists():
            raise
        failure = "The campaign was stopped."  # raising the interrupt would end the worker too
    except (Exception, SystemExit) as error:
        if isinstance(error, OSError) and error.errno in _DISK_FULL:
            raise
        failure = describe(error)
    outcome = Outcome(answer, failure, time.perf_counter() - start - waited, mesh_seconds)
    if job.path is not None and failure is None:  # a failure may be caused by whatever ends the campaign
        with contextlib.suppress(OSError):  # a remote worker may not see the folder
            is_named = isinstance(answer, dict)
            saved = outcome._replace(answer=stored(answer if is_named else {"": answer}, job.path))
            text = json.dumps({"point": job.point, "outcome": saved, "named": is_named})
            _outcome_file(job.path, job.run_id).write_text(text, encoding="utf-8")
    return outcome


def describe(error: BaseException) -> str:
    """Describe an exception briefly, with the file and line that raised it."""
    frames = traceback.extract_tb(error.__traceback__)
    place = f" ({Path(frames[-1].filename).name}, line {frames[-1].lineno})" if frames else ""
    return f"{type(error).__name__}: {error}"[:2000] + place


def _outcome_file(path: Path, run_id: int) -> Path:
    return path / f".outcome-{run_id}.json"


def recover(path: Path, run_id: int, point: dict[str, Any]) -> Outcome | None:
    """Load the outcome that `evaluate` saved. Return None if it is missing, incomplete or for another point."""
    try:
        saved = json.loads(_outcome_file(path, run_id).read_text(encoding="utf-8"))
        answer, *rest = saved["outcome"]
        if isinstance(answer, dict):
            answer = {name: _recovered(entry) for name, entry in restored(answer, path).items()}
        answer = answer if saved.get("named", True) else answer[""]
        return Outcome(answer, *rest) if saved["point"] == point else None
    except (OSError, ValueError, KeyError, TypeError):
        return None


def _recovered(entry: Any) -> Any:
    """An entry of an answer that has been through JSON. A field's arrays are read now, in case they are lost."""
    if isinstance(entry, list):
        return (Missing if len(entry) == 1 else Dropped)(*entry)
    return Field(entry.values, entry.coordinates, entry.axes) if isinstance(entry, Field) else entry


def forget(path: Path, run_id: int) -> None:
    """Delete a run's saved outcome, once the journal has recorded it."""
    _outcome_file(path, run_id).unlink(missing_ok=True)
