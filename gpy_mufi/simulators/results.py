"""Checking what a simulator returns, and sorting it into outputs, the point that was really run, and costs."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from numbers import Number
from typing import Any, NamedTuple

import numpy as np

from gpy_mufi.checks import as_float, require_choice
from gpy_mufi.simulators.field import Field
from gpy_mufi.spaces.columns import Column
from gpy_mufi.spaces.design_space import DesignSpace
from gpy_mufi.tables.missing_codes import is_huge_fill_value
from gpy_mufi.tables.numerals import is_missing, is_number

DEFAULT_OUTPUT = "y"  # the name of an output that is returned without one
COSTS = ("cost", "meshing_cost")  # the entries of a result that report what the run cost
_MAX_SIZE_RATIO = 10.0  # a reported size further than this factor from the requested one is a count, or in another unit
# Of an input's range. A solver that snaps an input to its mesh moves it by less, and a change of unit mostly by more.
_MAX_INPUT_SHIFT = 0.25
_ECHO = 1e-5  # relative: an input that is printed with six digits has not moved
_SUCCESS_FLAGS = ("converged", "success")  # a run fails if one of these entries is false
_MAX_DEPTH = 5  # of nested entries that are looked into


class SimulatorError(RuntimeError):
    """A run failed, or a campaign stopped because too many runs failed or its workers were lost.

    Example:
        >>> from gpy_mufi.simulators import Command, SimulatorError
        >>> try:
        ...     Command(["python", "-c", "raise SystemExit(3)"])()
        ... except SimulatorError as error:
        ...     print(error)
        The command exited with status 3. Its logs are in ...
    """


class Missing(NamedTuple):
    """Stands in an answer for an output that could not be read."""

    reason: str


class Dropped(NamedTuple):
    """Stands in an answer for an entry that is no output. One with a `number` becomes one if `outputs` names it."""

    reason: str
    number: float | None = None


class Expected(NamedTuple):
    """What a campaign expects of a result.

    Attributes:
        space: The inputs and fidelities.
        outputs: Each output's value in an earlier run, or None if it has had none. If the names are not known either,
            None, and then every number in the result is an output.
        valid: The valid range of each output that has one, with None for an open end.
        positive: The names of the outputs that must be positive.
        noise: For each output that comes with its standard error, the name of that entry.
    """

    space: DesignSpace
    outputs: Mapping[str, float | Field | None] | None
    valid: Mapping[str, Sequence[float | None]]
    positive: Collection[str]
    noise: Mapping[str, str]


class Result(NamedTuple):
    """The entries of a simulator's answer, sorted by meaning.

    Attributes:
        outputs: The numbers and fields to model, with None for each that the run lacks.
        missing: Why it lacks those.
        inputs, fidelities: Those that the run reports having used.
        cost: The cost that the run reports, if any.
        meshing_cost: The cost of meshing that it reports, if any.
        dropped: For each entry that could matter and is not kept, the reason.
        noise: The standard error of each output that has one.
    """

    outputs: dict[str, Any]
    missing: dict[str, str]
    inputs: dict[str, Any]
    fidelities: dict[str, float]
    cost: float | None
    meshing_cost: float | None
    dropped: dict[str, str]
    noise: dict[str, float]


def normalise_answer(answer: object) -> float | Field | dict[str, Any]:
    """Convert an answer to a float, a field, or a flat dict of those, of flags, of text, `Missing` and `Dropped`."""
    if isinstance(answer, Field):
        return answer
    if isinstance(answer, Mapping):
        return dict(_entries(answer))
    if (number := as_float(answer)) is None:
        raise ValueError(f"A result must be a number, a Field, or a dict of those by name, not {answer!r:.200}.")
    return number


def _entries(answer: Mapping[Any, Any], prefix: str = "", depth: int = 0) -> Iterator[tuple[str, Any]]:
    for key, value in answer.items():
        name = f"{prefix}{key}"
        if isinstance(value, Mapping) and value.keys() - {"axes"} != {"values", "coordinates"} and depth < _MAX_DEPTH:
            yield from _entries(value, f"{name}.", depth + 1)
        elif (entry := _normalise_entry(value)) is None:
            continue
        elif prefix and isinstance(entry, float | Field):
            number = entry if isinstance(entry, float) else None
            yield name, Dropped("is nested. To learn it, return it at the top of the result", number)
        else:
            yield name, entry


def _normalise_entry(value: Any) -> float | Field | bool | str | Missing | Dropped | None:
    """None is for what cannot be a result, such as a path or a list of messages."""
    if value is None:
        return math.nan
    if isinstance(value, Field | Missing | Dropped | str):
        return value
    if isinstance(value, Mapping):  # a field, in the form that a program writes as JSON
        try:
            return Field(**value)
        except (TypeError, ValueError) as error:
            return Missing(str(error))
    if (number := as_float(value)) is not None:
        return number
    if hasattr(value, "item") and math.prod(getattr(value, "shape", ())) == 1:
        value = value.item()
    if isinstance(value, bool):
        return value
    if isinstance(value, Number) or (hasattr(value, "__float__") and not getattr(value, "ndim", 0)):
        return Dropped(f"is of the type {type(value).__name__}. To learn it, return it as one or more floats")
    is_number_list = isinstance(value, list | tuple) and value and not isinstance(value[0], str)
    is_array = getattr(value, "ndim", 0) or is_number_list
    return Dropped("is a bare array. To learn it, return it as a Field") if is_array else None


def interpret(answer: object, point: Mapping[str, Any], expected: Expected, *, can_retry: bool = True) -> Result:
    """Check a simulator's answer at `point`, and sort its entries by meaning.

    An output that is NaN is missing, and the others still count. If the caller `can_retry` with a corrected answer,
    one that is absent, or of another kind than before, is an error.

    Raises:
        ValueError: If the answer has the wrong form.
        SimulatorError: If it has no output, says that it has not converged, or has an output that cannot be right.
    """
    earlier = expected.outputs or {}
    entries = normalise_answer(answer)
    if not isinstance(entries, dict):
        entries = {next(iter(earlier)) if len(earlier) == 1 else DEFAULT_OUTPUT: entries}
    for name, value in entries.items():
        if name not in point and _says_failure(name, value):
            raise SimulatorError(f"The result says that {name} is false.")
    named = {*earlier, *expected.noise.values()}
    entries |= {
        n: e.number for n, e in entries.items() if n in named and isinstance(e, Dropped) and e.number is not None
    }
    numbers = {name: value for name, value in entries.items() if isinstance(value, float | Field)}

    reserved = (*point, *COSTS, *expected.noise.values())
    offered = [name for name, value in entries.items() if isinstance(value, float | Field | Missing)]
    names = list(earlier) or [name for name in offered if name not in reserved]
    absent = [name for name in names if name not in offered]
    if absent == names or (absent and can_retry):
        hints = [f" {name} {value.reason}." for name, value in entries.items() if isinstance(value, Dropped)][:3]
        hints += [" Give NaN for an output that the run lacks."] if absent != names else []
        wanted = ", ".join(names) or "at least one output"
        raise ValueError(f"The result must hold {wanted}, but its numbers are {numbers}.{''.join(hints)}")
    lacks = {name: _why_missing(name, entries.get(name), earlier.get(name), can_retry) for name in names}
    missing = {name: reason for name, reason in lacks.items() if reason}
    for name, entry in expected.noise.items():
        if name in names and isinstance(error := numbers.get(entry), float) and math.isnan(error):
            missing.setdefault(name, f"{entry}, the standard error of {name}, is NaN.")
    if len(missing) == len(names):
        raise SimulatorError(missing[names[0]])
    present = [name for name in names if name not in missing]
    for name in present:
        if problem := invalid_value(name, numbers[name], expected.valid, expected.positive):
            raise SimulatorError(problem)

    others = {name: value for name, value in numbers.items() if name not in names}
    cost, meshing_cost = costs = [others.get(name) or None for name in COSTS]  # a timer in whole seconds can report 0
    for name, value in zip(COSTS, costs, strict=True):
        if value is not None and not (isinstance(value, float) and 0 < value < math.inf):
            raise ValueError(f"The result reports {name} = {value}, which must be a positive number: {numbers}.")
    fidelities = {name: others[name] for name in expected.space.fidelities if name in others}
    for name, value in fidelities.items():
        _check_fidelity(expected.space.fidelities[name], value, point[name], numbers)
    for name in () if earlier else expected.noise:
        require_choice("output in noise", name, names)
    noise = {name: _standard_error(name, expected.noise[name], numbers) for name in present if name in expected.noise}

    inputs, dropped = _reported_inputs(expected.space, entries, point)
    for name, value in entries.items():
        is_used = name in (*names, *expected.space.inputs) or (name in reserved and name in numbers)
        if not is_used and (reason := _why_dropped(name, value)):
            dropped[name] = reason
    outputs = {name: None if name in missing else numbers[name] for name in names}
    return Result(outputs, missing, inputs, fidelities, cost, meshing_cost, dropped, noise)  # type: ignore[arg-type]


def _says_failure(name: str, value: object) -> bool:
    """Programs write `converged` in many ways. A `success` of 0 may be an exit status, so it must be a bool."""
    flag = name.rpartition(".")[2].lower()
    if flag == "converged" and isinstance(value, str | float):
        return str(value).strip(" .").lower() in ("0.0", "0", "false", "f", "no", "n")
    return value is False and flag in _SUCCESS_FLAGS


def _why_missing(name: str, value: object, earlier: float | Field | None, can_retry: bool) -> str | None:
    if isinstance(value, Missing):
        return value.reason
    if not isinstance(value, float | Field):
        return f"The result has no number {name}."
    values = value.values if isinstance(value, Field) else np.array([value])
    if np.isnan(values).any():
        return f"The output {name} is NaN."
    if (codes := values[is_huge_fill_value(values)]).size:
        return f"The output {name} is {codes[0]:g}, which stands for a missing value."
    if earlier is None or kind_of(value) == kind_of(earlier):
        return None
    if can_retry:
        raise ValueError(f"{name} is {kind_of(value)} here, but {kind_of(earlier)} in earlier runs.")
    return None  # the earlier one may be at fault, so both are kept, and the fit goes by the majority


def kind_of(entry: float | Field) -> str:
    """What must be alike in all runs of an output, in words."""
    if not isinstance(entry, Field):
        return "a number"
    count = len(entry.values)
    if entry.coordinates is None:
        return f"a field of {count} values without coordinates"
    return f"a field in {entry.coordinates.shape[1]}-D"


def _why_dropped(name: str, value: object) -> str | None:
    """None is for a note, and for a flag that says that all went well."""
    if isinstance(value, Dropped):
        return value.reason
    if isinstance(value, Missing):
        return f"could not be read: {value.reason}"
    if isinstance(value, bool):
        is_success = name.rpartition(".")[2].lower() in _SUCCESS_FLAGS
        return None if is_success else "is true or false. To fail a run, return converged = False"
    if isinstance(value, str):
        is_value = is_number(value.strip()) or (any(map(str.isalpha, value)) and is_missing(value.strip()))
        return f"is the text {value!r}. Return a number, or to fail the run converged = False" if is_value else None
    return "was not in the first result"


def _reported_inputs(
    space: DesignSpace, entries: Mapping[str, Any], point: Mapping[str, Any]
) -> tuple[dict[str, Any], dict[str, str]]:
    """The inputs that the solver reports, and for any that cannot be what it used, the reason."""
    reported, dropped = {}, {}
    for name in (name for name in space.inputs if name in entries):
        if isinstance(entries[name], Missing) or entries[name] != entries[name]:  # NaN is no report
            continue
        column, asked = space.inputs[name], space.inputs[name].encode(point[name])
        try:
            used = column.encode(entries[name])
        except ValueError:
            used = math.nan
        low, high, start, end = (np.log if column.log else np.array)([*column.bounds, asked, used])
        if math.isclose(used, asked, rel_tol=_ECHO):
            reported[name] = point[name]
        elif abs(end - start) <= (math.inf if column.labels else _MAX_INPUT_SHIFT * (high - low)):
            reported[name] = column.decode(used)
        else:
            value = entries[name] if isinstance(entries[name], str | float) else "no single value"
            dropped[name] = (
                f"is reported as {value} in a run that was asked for {point[name]}. No report of it is taken as the "
                "value used. Give it in the input's own unit, or under another name"
            )
    return reported, dropped


def _check_fidelity(column: Column, used: object, asked: float, entries: Mapping[str, Any]) -> None:
    if isinstance(used, float) and column.is_valid(used):
        size = column.size(asked)
        if used == asked or size / _MAX_SIZE_RATIO < column.size(used) < size * _MAX_SIZE_RATIO:
            return
    what = f"value used, near {asked:g}" if column.target else f"size used, near {asked:g}, not a count"
    raise ValueError(f"The result's {column.name} must be the {what}: {entries}.")


def _standard_error(output: str, entry: str, entries: Mapping[str, Any]) -> float:
    if isinstance(entries[output], Field):
        raise ValueError(f"{output} is a field, so it takes no standard error. Leave it out of noise.")
    if entry not in entries:
        raise ValueError(
            f"The result must hold {entry}, the standard error of {output}, but its numbers are {entries}."
        )
    if not (isinstance(entries[entry], float) and 0 <= entries[entry] < math.inf):
        raise SimulatorError(f"{entry}, the standard error of {output}, is {entries[entry]}. It must be 0 or more.")
    return entries[entry]


def invalid_value(
    name: str, value: float | Field, valid: Mapping[str, Sequence[float | None]], positive: Collection[str]
) -> str | None:
    """Why an output's value shows that its run has failed, if it does."""
    values = value.values if isinstance(value, Field) else np.array([value])
    if not np.isfinite(values).all():
        return f"The output {name} is infinite."
    low, high = valid.get(name, (None, None))
    low = -math.inf if low is None else low
    high = math.inf if high is None else high
    if (outside := values[(values < low) | (values > high)]).size:
        return f"{name} = {outside[0]:g} lies outside its valid range, {low:g} to {high:g}."
    if name in positive and values.min() <= 0:
        return f"{name} = {values.min():g} is not positive, as an output in log_outputs must be."
    return None
