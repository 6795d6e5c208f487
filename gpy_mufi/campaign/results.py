"""What a simulator hands back, and what it means."""

import math
from collections.abc import Collection, Mapping
from numbers import Real
from typing import Any, NamedTuple

SOLE_OUTPUT = "y"  # the name of an output that comes as a bare number


class SimulatorError(RuntimeError):
    """A run failed, or so many did that the campaign stopped."""


class Result(NamedTuple):
    """A run's outputs, and whatever it reported of the fidelities that it really used and of its real cost."""

    outputs: dict[str, float]
    fidelities: dict[str, float]
    cost: float | None


def as_float(value: Any) -> float | None:
    """A Python, NumPy or torch number as a float, and None for anything else."""
    if hasattr(value, "item") and math.prod(getattr(value, "shape", ())) == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        return None
    try:
        return float(value)
    except OverflowError:
        return math.nan


def plain(answer: Any) -> float | dict[str, float]:
    """A simulator's answer as a float or as named floats. Entries that are no numbers, such as notes, are dropped."""
    if isinstance(answer, Mapping):
        found = {str(name): math.nan if value is None else as_float(value) for name, value in answer.items()}
        return {name: value for name, value in found.items() if value is not None}
    if (value := as_float(answer)) is None:
        raise ValueError(f"A result must be a number or a dict of named numbers, not {answer!r:.200}.")
    return value


def interpret(answer: Any, inputs: Collection[str], fidelities: Collection[str], outputs: list[str] | None) -> Result:
    """Sort an answer's entries. `outputs` are the names expected, or None to take all that are there.

    Raises:
        ValueError: If the answer has the wrong form.
        SimulatorError: If an output is NaN or infinite.
    """
    named = plain(answer)
    if not isinstance(named, dict):
        named = {outputs[0] if outputs and len(outputs) == 1 else SOLE_OUTPUT: named}
    names = outputs or [name for name in named if name not in (*inputs, *fidelities, "cost")]
    if not names or any(name not in named for name in names):
        expected = ", ".join(names) or "at least one output"
        raise ValueError(f"The result must hold {expected}, but its numbers are: {', '.join(named) or 'none'}.")
    for name in names:
        if not math.isfinite(named[name]):
            raise SimulatorError(f"The output {name} is NaN or infinite.")
    reported = {name: named[name] for name in (*fidelities, "cost") if name in named and name not in names}
    for name, value in reported.items():
        if not 0 < value < math.inf:
            raise ValueError(f"The result reports {name} = {value}, which must be a positive number.")
    cost = reported.pop("cost", None)
    return Result({name: named[name] for name in names}, reported, cost)
