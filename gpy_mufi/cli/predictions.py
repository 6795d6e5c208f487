"""Predictions as CSV, or a field as a VTK file."""

import contextlib
import itertools
import sys
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from gpy_mufi.checks import require_choice
from gpy_mufi.fields.model import FieldModel
from gpy_mufi.models.domain import Domain
from gpy_mufi.models.outputs import output_models
from gpy_mufi.report.results import field_columns, field_values, prediction_columns, typical_input
from gpy_mufi.simulators.meshes import write_field
from gpy_mufi.tables import parse_number, read_table, write_table

_MOST_COMBINATIONS = 1_000_000


def _from_file(domain: Domain, file: Path, at_zero: bool) -> np.ndarray:
    x = read_table(file, inputs=list(domain.space.inputs), categories=domain.space.labels).X
    for name in (domain.space.names[column] for column in domain.fidelity_columns if at_zero):
        with contextlib.suppress(ValueError):
            if read_table(file, inputs=name).X.any():
                warnings.warn(f"The points' {name} is ignored: predictions are at 0, or at --t.", stacklevel=1)
    return x


def _from_words(domain: Domain, words: list[str]) -> np.ndarray:
    """All combinations of the values in words such as `Re=100,200,lid=1`."""
    inputs, name = domain.space.inputs, ""
    values: dict[str, list[float]] = {}
    for word in words:
        if "=" not in word.partition(",")[0]:
            raise ValueError(f"--at takes one table, or values such as {next(iter(inputs))}=1,2. {word} is neither.")
        for part in word.split(","):
            if "=" in part:
                name, _, part = (piece.strip() for piece in part.partition("="))
                if name in domain.space.names and name not in inputs:
                    raise ValueError(f"{name} is a fidelity. Predictions are at 0, or at --t.")
                require_choice("input in --at", name, list(inputs))
            one = inputs[name]
            values.setdefault(name, []).append(one.encode(part.strip() if one.labels else parse_number(part)))
    if missing := [name for name in inputs if name not in values]:
        raise ValueError(f"--at lacks {', '.join(missing)}. Give every input a value.")
    if np.prod([float(len(column)) for column in values.values()]) > _MOST_COMBINATIONS:
        raise ValueError(f"--at has over {_MOST_COMBINATIONS:,} combinations. Give fewer values.")
    return np.array(list(itertools.product(*(values[name] for name in inputs))))


def _points(domain: Domain, options: Namespace) -> np.ndarray:
    if not domain.d:
        raise ValueError("There are no inputs, so there are no points for --at. For a mesh size, use --t.")
    last = options.at[-1]
    is_file = "=" not in last or Path(last).exists()
    if is_file and not any("=" in word for word in options.at[:-1]):
        x = _from_file(domain, Path(last), options.t is None)
    else:
        x = _from_words(domain, options.at)
    low, high = domain.bounds[:, domain.input_columns].cpu().numpy()
    if outside := int((((x < low) | (x > high)).any(1) | ~domain.space.allows(x)).sum()):
        warnings.warn(f"{outside} of {len(x)} points lie outside the inputs' ranges or constraints.", stacklevel=1)
    return x


def _fidelities(domain: Domain, options: Namespace) -> np.ndarray | None:
    if options.t is not None and (len(options.t) != domain.m or min(options.t) < 0):
        raise ValueError("--t needs one size, 0 or more, for each fidelity.")
    return None if options.t is None else np.array([options.t])


def predictions(model: Any, default: Any, options: Namespace) -> dict[str, Any]:
    """Of numbers, at the points of `--at`, or else at the default ones."""
    domain = output_models(model)[0].domain
    x = _points(domain, options) if options.at else default
    return prediction_columns(model, x, _fidelities(domain, options), options.level)


def is_csv(file: Path | None) -> bool:
    return file is None or file.suffix.lower() == ".csv"


def write_csv(columns: dict[str, Any], file: Path | None) -> None:
    with contextlib.nullcontext(sys.stdout) if file is None else file.open("w", encoding="utf-8", newline="") as out:
        write_table(out, columns)


def write_field_prediction(model: FieldModel, options: Namespace) -> None:
    """At the points of `--at`, or else at the centre of the inputs."""
    domain = model.domain
    x = domain.checked_inputs(_points(domain, options) if options.at else typical_input(domain)[None])
    t = _fidelities(domain, options)
    if is_csv(options.out):
        write_csv(field_columns(model, x, t, options.level), options.out)
    elif len(x) > 1 or model.points is None:
        raise ValueError(f"{options.out} can hold a field with coordinates at one set of inputs. Use a .csv file.")
    else:
        write_field(options.out, model.points, field_values(model, x, t, options.level))
