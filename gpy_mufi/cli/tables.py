"""The commands on a table of runs."""

import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

from gpy_mufi.acquisition import NothingToProposeError, PowerLawCost, propose
from gpy_mufi.acquisition.criterion import components_of
from gpy_mufi.checks import check_size, require_choice
from gpy_mufi.cli.predictions import predictions
from gpy_mufi.cli.remedies import TABLE_REMEDIES
from gpy_mufi.diagnostics import with_remedies
from gpy_mufi.models import ConvergenceWarning, fit_surrogate
from gpy_mufi.report.results import classical_columns
from gpy_mufi.tables import Table, read_table, read_tables, write_table
from gpy_mufi.tables.plausibility import table_diagnostics

Case = dict[str, str]  # the values of the columns in --by


def _read(options: Namespace, cost: str | None = None) -> list[tuple[Case, Table]]:
    keys = ("inputs", "fidelities", "outputs", "dimension", "zone", "sheet", "decimal", "encoding")
    if not options.outputs:
        raise ValueError("--outputs is empty. Name the column of results.")
    reading = {key: getattr(options, key) for key in keys}
    reading |= {"cost": cost, "keep_repeats": options.learn_noise, "categories": True, "where": {}}
    for name, value in options.where:
        reading["where"].setdefault(name, []).append(value)
    if not options.by:
        return [({}, read_table(options.table, **reading))]
    tables = read_tables(options.table, by=options.by, **reading)
    return [(dict(zip(_case_names(options.by, key), key, strict=True)), table) for key, table in tables.items()]


def _case_names(names: list[str], key: tuple[str, ...]) -> list[str]:
    """A name with commas arrives in pieces."""
    return names if len(names) == len(key) else [",".join(names)] if len(key) == 1 else names[: len(key)]


def _describe(case: Case) -> str:
    return ", ".join(f"{name} = {value}" for name, value in case.items())


def _usable(cases: list[tuple[Case, Table]], options: Namespace) -> Iterator[tuple[Case, Table]]:
    """The cases that have runs enough, after any doubts about them."""
    most = max(len(table.X) for _, table in cases)
    if most < 2:
        raise ValueError(f"{options.table}: a fit needs at least two distinct runs, and the table has {most}.")
    for case, table in cases:
        check_size(len(table.X), len(table.inputs), len(table.fidelities))
        if len(table.X) < 2:
            warnings.warn(f"{_describe(case)} has only one run, and is left out.", stacklevel=1)
            continue
        for found in table_diagnostics(table, counted=bool(options.dimension)):
            warnings.warn(
                f"{_describe(case)}: " * bool(case) + found.describe(TABLE_REMEDIES),
                stacklevel=1,
            )
        yield case, table


def _print(results: list[tuple[Case, dict[str, Any]]]) -> None:
    """The cases' columns, one below the other."""
    joined: dict[str, list[Any]] = {}
    for case, columns in results:
        count = len(next(iter(columns.values())))
        for name, column in ({name: [value] * count for name, value in case.items()} | columns).items():
            joined.setdefault(name, []).extend(column)
    write_table(sys.stdout, joined)


def _as_sizes(values: list[float], name: str, table: Table, options: Namespace) -> np.ndarray:
    """Numbers from a flag, which are cell counts if the column is."""
    if not options.dimension or name != table.fidelities[0]:
        return np.array(values)
    if min(values) < 1:
        raise ValueError(f"With --dimension, {name} is a cell count, and cannot be {min(values):g}.")
    return np.sort(np.array(values) ** (-1 / options.dimension))


def _bounds(table: Table, options: Namespace, finer: float = 1.0) -> np.ndarray:
    """The table's own ranges, with the fidelities reaching `finer` times further, unless `--bounds` says otherwise."""
    names, bounds = [*table.inputs, *table.fidelities], np.stack([table.X.min(0), table.X.max(0)])
    bounds[0, len(table.inputs) :] /= finer
    for name, ends in options.bounds:
        require_choice("column in --bounds", name, [name for name in names if name not in table.categories])
        if len(ends) != 2 or ends[0] > ends[1]:
            raise ValueError(f"--bounds for {name} must be two numbers, the lower first, such as {name}=0.1,1.")
        bounds[:, names.index(name)] = _as_sizes(ends, name, table, options)
    for i, (name, (low, high)) in enumerate(zip(table.inputs, bounds.T, strict=False)):
        labels = table.categories.get(name)
        if low == high:
            value = labels[round(low)] if labels else f"{low:g}"
            raise ValueError(f"The input {name} is {value} in every run. Leave it out of --inputs.")
        if labels:
            bounds[:, i] = 0, len(labels) - 1
    return bounds


def _fit(case: Case, table: Table, options: Namespace) -> Any:
    names, bounds = [*table.inputs, *table.fidelities], _bounds(table, options)
    for name in options.log_inputs:
        require_choice("input in --log-inputs", name, [name for name in table.inputs if name not in table.categories])
    for name in options.log_outputs:
        require_choice("output in --log-outputs", name, table.outputs)
    inputs = {
        name: {"choices": list(table.categories[name])}
        if name in table.categories
        else {"bounds": ends.tolist(), "scale": "log" if name in options.log_inputs else "linear"}
        for name, ends in zip(table.inputs, bounds.T, strict=False)
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # the summary has them, under the table's names
        model = fit_surrogate(
            table.X,
            dict(zip(table.outputs, table.Y.T, strict=True)),
            bounds=bounds,
            fidelity_features=range(len(table.inputs), len(names)),
            log_features=[names.index(name) for name in options.log_inputs],
            inputs=inputs if table.categories else None,
            log_outputs=options.log_outputs,
            order=options.order,
            learn_noise=options.learn_noise,
            robust=options.robust,
        )
    if options.dimension:
        names[len(table.inputs)] += f"^(-1/{options.dimension})"
    for part, output in zip(components_of(model), table.outputs, strict=True):
        part.name_columns(names, output)
        print(
            f"{_describe(case)}: " * bool(case) + str(with_remedies(part.summary(), TABLE_REMEDIES)),
            end="\n\n",
            file=sys.stderr,
        )
    return model


def _report(model: Any, case: Case, table: Table, page: Path, options: Namespace, notes: list[str]) -> None:
    from gpy_mufi.report import write_report

    if page.exists() and page.samefile(options.table):
        raise ValueError("--report names the table itself, which would be lost. Give it a file such as report.html.")
    title = options.table.name + f", {_describe(case)}" * bool(case)
    write_report(model, page, title=title, units=table.units, notes=notes, dimension=options.dimension)


def fit(options: Namespace) -> None:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        cases = list(_usable(_read(options), options))
    notes = [str(warning.message) for warning in caught]
    for note in notes:
        warnings.warn(note, stacklevel=1)
    if options.t is not None and options.dimension and options.t[0]:
        table = cases[0][1]
        options.t[0] = float(_as_sizes(options.t[:1], table.fidelities[0], table, options)[0])
    results = []
    for number, (case, table) in enumerate(cases, 1):
        model, d = _fit(case, table, options), len(table.inputs)
        if page := options.report:
            _report(model, case, table, page.with_stem(f"{page.stem}-{number}") if case else page, options, notes)
        x = table.X[np.sort(np.unique(table.X[:, :d], axis=0, return_index=True)[1]), :d] if d else np.zeros((1, 0))
        results.append((case, predictions(model, x, options) | ({} if d else classical_columns(model))))
    _print(results)


def _cost(table: Table, options: Namespace) -> PowerLawCost:
    if table.cost is None:
        if options.exponents is None:
            exponents = [options.dimension or 2] + [2] * (len(table.fidelities) - 1)
            warnings.warn(f"Taking the cost's exponents to be {exponents}. Give --cost or --exponents.", stacklevel=1)
        return PowerLawCost(options.exponents or exponents)
    timed = np.isfinite(table.cost)
    if options.exponents is not None or not timed.any():
        raise ValueError("--cost needs a column with some run times in it, and does not go with --exponents.")
    return PowerLawCost.fit(table.X[timed, len(table.inputs) :], table.cost[timed])


def _next_runs(case: Case, table: Table, options: Namespace) -> dict[str, Any]:
    names, d, cost = [*table.inputs, *table.fidelities], len(table.inputs), _cost(table, options)
    levels = {}
    for name, values in options.values:
        require_choice("fidelity in --values", name, table.fidelities)
        levels[names.index(name)] = _as_sizes(values, name, table, options).tolist()
    # A table of one level, or of nothing but levels, can only be improved by a finer mesh.
    lacking = not d or (table.X[:, d:].min(0) == table.X[:, d:].max(0)).any()
    bounds = _bounds(table, options, finer=2.0 if lacking else 1.0)
    failed = table.failed[(table.failed[:, d:] > 0).all(1)]
    limits = {"q": options.q, "bounds": bounds, "levels": levels, "budget": options.budget, "seed": options.seed}
    try:  # a failed run counts as pending, so that its neighbours are no lure either
        X = propose(_fit(case, table, options), cost, X_pending=torch.from_numpy(failed), **limits)
    except NothingToProposeError:
        raise ValueError(
            "Every allowed run is done or too dear. Raise --budget, or widen --bounds or --values."
        ) from None
    columns: dict[str, Any] = dict(zip(names, X.T.tolist(), strict=True))
    columns |= {name: [labels[round(i)] for i in columns[name]] for name, labels in table.categories.items()}
    if options.dimension:
        columns[names[d]] = [round(h**-options.dimension) for h in columns[names[d]]]
    return columns | {"expected_cost": cost(X[:, d:]).tolist()}


def suggest(options: Namespace) -> None:
    _print([(case, _next_runs(case, table, options)) for case, table in _usable(_read(options, options.cost), options)])
