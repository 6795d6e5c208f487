"""Whether a fidelity is refined the wrong way, as a cutoff or a count is if it is written without its target.

A fit to an initial design can hardly tell, since its runs are all at different inputs. But runs should cost more as
they are refined, and their standard errors should fall. Where neither shows, there is weaker evidence: the fidelity's
name, or else whether the output's steps shrink along a short series of runs at one input.
"""

import itertools
import json
import math
import re

import numpy as np

from gpy_mufi.campaign.ledger import CUSTOM_COST, Ledger, Run
from gpy_mufi.diagnostics import Diagnostic, Severity
from gpy_mufi.spaces.columns import Column
from gpy_mufi.spaces.fidelities import target_by_name, with_target

_SERIES_RATIO = 1.5  # between the sizes of a series. The two further runs then cost about seven of the cheapest
_MIN_SECONDS = 0.05  # shorter times show the interpreter's warm-up, and not the solver's work
_CONFIDENCE = 0.995  # of the t-test on an exponent. It is high, because the test is repeated after every run
_SIGNIFICANT = 3.0  # standard errors, of a step in the output
_VISIBLE_CHANGE = math.log(1.2)  # of a run's time over the range tried. A machine's load changes it by less


def series_sizes(ledger: Ledger, column: Column, size: float) -> list[float]:
    """Two finer sizes that make a series with this one, or none if the fidelity's direction is known."""
    if not _needs_series(ledger, column) or _cost_trend(ledger, column):
        return []
    ratio, sizes = min(_SERIES_RATIO, math.sqrt(size / column.bounds[0])), [size]
    for _ in range(2):
        if column.levels is None:
            sizes.append(sizes[-1] / ratio)
        elif (finer := column.levels[column.levels < sizes[-1]]).size:
            sizes.append(float(finer[np.abs(np.log(finer * ratio / sizes[-1])).argmin()]))
    return sizes[1:] if len(set(sizes)) == 3 else []


def misdirected(ledger: Ledger) -> dict[str, Diagnostic]:
    """A diagnostic for each fidelity that seems to be refined the wrong way."""
    found = {}
    for name, column in ledger.space.fidelities.items():
        if finding := _finding(ledger, column):
            evidence, severity = finding
            found[name] = Diagnostic("wrong_direction", _message(ledger, column, evidence), severity=severity)
    return found


def _message(ledger: Ledger, column: Column, evidence: str) -> str:
    name, (low, high) = column.name, column.bounds
    meant = with_target(column, 1.0 if high <= 1 else math.inf)
    line = ", ".join(f"{key} = {json.dumps(value)}" for key, value in meant.spec.items())
    line = re.sub(r"\.0\b", "", line).replace('"inf"', "inf")
    cost = f", and a cost in terms of {meant.size_formula(name)}" if isinstance(ledger.settings["cost"], dict) else ""
    return (
        f"{name} is taken for a size, and refined from {high:g} towards {low:g} and 0, but {evidence}. If it grows "
        f"with accuracy, start again in a new folder with {name} = {{ {line} }}{cost}. If it is a size, give it "
        "target = 0."
    )


def _is_assumed(ledger: Ledger, column: Column) -> bool:
    """Whether the target is 0 only by default."""
    return not (column.target or "cells" in column.spec or column.name in (ledger.settings.get("stated_sizes") or ()))


def _needs_series(ledger: Ledger, column: Column) -> bool:
    """Whether the fidelity's description leaves its direction open, and the outputs are exact enough to tell."""
    is_open = _is_assumed(ledger, column) and target_by_name(column.name, *column.bounds) is None
    return is_open and not ledger.settings["learn_noise"]


def _finding(ledger: Ledger, column: Column) -> tuple[str, Severity] | None:
    """The evidence against the direction in words, and its weight. The runs' costs overrule the rest."""
    if not _is_assumed(ledger, column):
        return None
    if trend := _cost_trend(ledger, column):
        return ("runs get cheaper that way", "unreliable") if trend < 0 else None
    done = ledger.with_status("done")
    for output in ledger.noise:
        if _trend(ledger, column, [(run, run.noise.get(output, 0.0)) for run in done]) > 0:
            return f"the standard error of {output} grows that way", "unreliable"
    if target_by_name(column.name, *column.bounds):
        return "its name suggests otherwise", "warning"
    if _needs_series(ledger, column) and _growing_steps(done, column.name) > 0:
        return "the results change ever faster that way", "warning"
    return None


def _cost_trend(ledger: Ledger, column: Column) -> int:
    """`_trend` for the runs' costs or times. The first run may be slow from a cold start, so it is left out."""
    runs = ledger.with_status("done")[1:]
    if ledger.settings["cost"] == CUSTOM_COST:  # it has no jitter, so any change counts
        return _trend(ledger, column, [(run, run.cost - run.meshing_cost) for run in runs], least_change=1e-6)
    # A given power law rises by its very form, so only what was measured is evidence.
    times = [(ledger.learns_cost and run.cost - run.meshing_cost) or run.seconds or 0.0 for run in runs]
    return _trend(ledger, column, list(zip(runs, times, strict=True))) if max(times, default=0) > _MIN_SECONDS else 0


def _trend(
    ledger: Ledger, column: Column, values: list[tuple[Run, float]], least_change: float = _VISIBLE_CHANGE
) -> int:
    """1 if a power law in the sizes clearly rises as this fidelity is refined, -1 if it falls, and else 0."""
    from scipy.special import stdtrit  # slow to import, and `gpy-mufi tell` never gets here

    fidelities = list(ledger.space.fidelities.values())
    table = np.array([[*(other.size(run.point[other.name]) for other in fidelities), value] for run, value in values])
    table = table.reshape(len(values), len(fidelities) + 1)
    logs, j = np.log(table[(table > 0).all(1)]), fidelities.index(column)
    degrees_of_freedom = len(logs) - len(fidelities) - 1
    if degrees_of_freedom < 1:
        return 0
    logs -= logs.mean(0)
    inverse = np.linalg.pinv(logs[:, :-1])
    exponents = inverse @ logs[:, -1]
    variance = np.square(logs[:, -1] - logs[:, :-1] @ exponents).sum() / degrees_of_freedom
    standard_error = math.sqrt(variance * np.square(inverse[j]).sum())
    is_significant = abs(exponents[j]) > stdtrit(degrees_of_freedom, _CONFIDENCE) * standard_error
    return (
        -int(np.sign(exponents[j])) if is_significant and abs(exponents[j]) * np.ptp(logs[:, j]) > least_change else 0
    )


def _growing_steps(runs: list[Run], name: str) -> int:
    """How many more series have growing steps than shrinking ones. A series differs in this fidelity alone.

    Its coarsest and finest steps are compared per unit of log size. Steps in opposite directions say nothing.
    """
    series: dict[tuple[object, ...], dict[float, Run]] = {}
    for run in runs:
        others = tuple(value for key, value in run.point.items() if key != name)
        series.setdefault(others, {})[run.point[name]] = run
    votes = 0
    for by_size in (by_size for by_size in series.values() if len(by_size) >= 3):
        steps = list(itertools.pairwise(by_size[size] for size in sorted(by_size)))
        for output in steps[0][0].outputs:
            if not all(isinstance(run.outputs.get(output), float) for run in by_size.values()):
                continue
            finest, coarsest = (_rate(*step, name, output) for step in (steps[0], steps[-1]))
            if finest * coarsest >= 0:
                votes += int(np.sign(abs(finest) - abs(coarsest)))
    return votes


def _rate(fine: Run, coarse: Run, name: str, output: str) -> float:
    """The change in an output per unit of log size, or 0 if its known noise could explain that."""
    change = coarse.outputs[output] - fine.outputs[output]
    noise = math.hypot(fine.noise.get(output, 0.0), coarse.noise.get(output, 0.0))
    return change / math.log(coarse.point[name] / fine.point[name]) if abs(change) > _SIGNIFICANT * noise else 0.0
