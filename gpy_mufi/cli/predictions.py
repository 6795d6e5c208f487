"""The flags `--at`, `--t` and `--out`: where to predict, and writing the result as CSV, or a field as a VTK file."""

import contextlib
import itertools
import math
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import cast

import numpy as np
from torch import Tensor

from gpy_mufi.checks import require_choice
from gpy_mufi.fields.model import FieldModel
from gpy_mufi.models.arrays import Array
from gpy_mufi.models.domain import Domain
from gpy_mufi.models.outputs import OutputModel
from gpy_mufi.report import results
from gpy_mufi.simulators.meshes import write_field
from gpy_mufi.spaces.columns import Column
from gpy_mufi.spaces.design_space import DesignSpace
from gpy_mufi.tables import parse_number, read_table, write_table

_MAX_COMBINATIONS = 1_000_000  # more are likely a mistake, and would be slow to print


def _inputs_from_file(space: DesignSpace, file: Path, has_t: bool) -> np.ndarray:
    x = read_table(file, inputs=list(space.inputs), categories=space.labels).X
    for name in (space.names[column] for column in space.fidelity_columns):
        with contextlib.suppress(ValueError):  # the file has no such column
            if not has_t and read_table(file, inputs=name).X.any():
                warnings.warn(f"The points' {name} is ignored: predictions are exact, or at --t.", stacklevel=1)
    return x


def _inputs_from_values(space: DesignSpace, words: list[str]) -> np.ndarray:
    """All combinations of the values in words such as `Re=100,200,lid=1`."""
    values: dict[str, list[float]] = {name: [] for name in space.inputs}
    for word in words:
        if "=" not in word.partition(",")[0]:
            raise ValueError(f"--at takes one table, or values such as {next(iter(values))}=1,2. {word} is neither.")
        name, parts = "", word.split(",")
        while parts:
            if "=" in parts[0] and not (name and _label_length(space.inputs[name], parts)):
                name, parts[0] = _split_name(space, parts[0])
            column = space.inputs[name]
            length = _label_length(column, parts) or 1
            text, parts = ",".join(parts[:length]), parts[length:]
            text = text if text in (column.labels or ()) else text.strip()
            values[name].append(column.encode(text if column.labels else parse_number(text)))
    if missing := [name for name in values if not values[name]]:
        raise ValueError(f"--at lacks {', '.join(missing)}. Give every input a value.")
    if math.prod(map(len, values.values())) > _MAX_COMBINATIONS:
        raise ValueError(f"--at has over {_MAX_COMBINATIONS:,} combinations. Give fewer values.")
    return np.array(list(itertools.product(*values.values())))


def _split_name(space: DesignSpace, text: str) -> tuple[str, str]:
    name, _, value = text.partition("=")
    if name.strip() in space.names and name.strip() not in space.inputs:
        raise ValueError(f"{name.strip()} is a fidelity. Predictions are exact, or at --t.")
    require_choice("input in --at", name.strip(), space.inputs)
    return name.strip(), value


def _label_length(column: Column, parts: Sequence[str]) -> int:
    """The largest number of the first parts that make a label with commas between them, or 0."""
    labels = column.labels or ()
    longest = max((label.count(",") + 1 for label in labels), default=0)
    texts = {count: ",".join(parts[:count]) for count in range(1, min(longest, len(parts)) + 1)}
    return max((count for count, text in texts.items() if text in labels or text.strip() in labels), default=0)


def requested_points(domain: Domain, options: Namespace, default: Array) -> tuple[Tensor, np.ndarray | None]:
    """The `n x d` inputs of `--at`, or else the default ones, and the `1 x m` fidelities of `--t`, or else None."""
    x, space = default, domain.space
    if options.at:
        if not domain.d:
            raise ValueError("There are no inputs, so there are no points for --at. For a mesh size, use --t.")
        *earlier, last = options.at
        is_file = "=" not in last or Path(last).exists()
        if is_file and not any("=" in word for word in earlier):
            x = _inputs_from_file(space, Path(last), has_t=options.t is not None)
        else:
            x = _inputs_from_values(space, options.at)
        low, high = space.bounds[:, space.input_columns]
        outside = np.sum(((x < low) | (x > high)).any(1) | ~space.allows(x))
        if outside:
            warnings.warn(f"{outside} of {len(x)} points lie outside the inputs' ranges or constraints.", stacklevel=1)
    fidelities = space.fidelities.values()
    if options.t is not None and not (len(options.t) == domain.m and all(map(Column.is_valid, fidelities, options.t))):
        raise ValueError("--t needs one size, 0 or more, for each fidelity. One with a target takes its own value.")
    return domain.checked_inputs(x), None if options.t is None else np.array([options.t])


def write_predictions(models: Sequence[OutputModel], options: Namespace) -> None:
    """Write the predictions of all scalar outputs, or else of the one field, to `--out` or to standard output."""
    domain, file = models[0].domain, options.out
    is_csv = file is None or file.suffix.lower() == ".csv"
    scalars = results.scalar_models(models)
    fields = {model.output_name: cast(FieldModel, model) for model in models if model.is_field}
    if scalars and is_csv:
        for name in fields:
            print(f"{name} is a field. To predict it, add --output {name}.", file=sys.stderr)
        x, t = requested_points(domain, options, results.covering_inputs(domain, 101))
        _write_csv(results.prediction_columns(scalars, x, t, options.level), file)
        return
    if not fields:
        raise ValueError(f"{file} must be a .csv file. Only a field can be written as VTK.")
    if len(fields) > 1:
        raise ValueError(f"Choose one of the fields with --output: {', '.join(fields)}.")
    (field,) = fields.values()
    x, t = requested_points(domain, options, results.central_input(domain)[None])
    if is_csv:
        _write_csv(results.field_columns(field, x, t, options.level), file)
    elif len(x) > 1 or field.points is None:
        raise ValueError(f"{file} can hold only a field with coordinates, at one set of inputs. Use a .csv file.")
    else:
        write_field(file, field.points, results.statistics(field, x, t, options.level))


def _write_csv(columns: results.NamedColumns, file: Path | None) -> None:
    with contextlib.nullcontext(sys.stdout) if file is None else file.open("w", encoding="utf-8", newline="") as out:
        write_table(out, columns)
