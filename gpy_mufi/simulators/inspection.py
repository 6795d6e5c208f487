"""Checking and describing a simulator, either a function or a `Command`, without running it."""

import hashlib
import inspect
import os
import sys
from collections.abc import Collection, Mapping
from pathlib import Path

from gpy_mufi.simulators.command import Command
from gpy_mufi.simulators.placeholders import Value
from gpy_mufi.simulators.worker import Simulator


def check_simulator(
    simulate: Simulator, example: Mapping[str, Value], inexact: Collection[str], mesh: Collection[str], local: bool
) -> None:
    """Refuse a simulator that cannot take a point like `example`. The other arguments are as in `Command.check`."""
    if not callable(simulate):
        raise ValueError(f"simulate must be a function or a Command, not {simulate!r}.")
    if isinstance(simulate, Command):
        simulate.check(list(example), inexact, local, mesh=mesh, example=example)
        return
    try:
        signature = inspect.signature(simulate, follow_wrapped=False)
    except (TypeError, ValueError):  # a compiled function may have no signature
        return
    try:
        signature.bind(**example)
    except TypeError as error:
        raise ValueError(f"The simulator must take {', '.join(example)} by name, but does not: {error}.") from None


def fingerprint(simulate: Simulator) -> dict[str, str]:
    """Compute digests, by name, of the source files that the simulator's results are known to depend on.

    For a function this is its whole module. In a script or a notebook it is the function alone, because the rest also
    holds the campaign's settings.
    """
    if isinstance(simulate, Command):
        return simulate.fingerprint()
    module = getattr(simulate, "__module__", None) or "__main__"
    if module.partition(".")[0] in ("gpy_mufi", *sys.stdlib_module_names) and module != "__main__":
        return {}
    try:
        if module == "__main__":
            name = "the function"
            source = inspect.getsource(simulate)
        else:
            name = Path(inspect.getfile(sys.modules[module])).name
            source = inspect.getsource(sys.modules[module])
    except (OSError, TypeError, KeyError):
        return {}
    return {name: hashlib.sha256(source.encode(errors="replace")).hexdigest()[:16]}


def describe_simulator(simulate: Simulator) -> str:
    """Describe a command by its steps, and a function by its name."""
    if isinstance(simulate, Command):
        steps = "; ".join(" ".join(step) for step in (*simulate.mesh_steps, *simulate.steps))
        return steps.replace(f"{simulate.directory}{os.sep}", "")
    return f"the function {getattr(simulate, '__name__', type(simulate).__name__)}"
