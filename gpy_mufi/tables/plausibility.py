"""Signs that a table which reads well does not mean what the model will take it to mean."""

import re

import numpy as np

from gpy_mufi.diagnostics import Diagnostic
from gpy_mufi.tables.reader import Table

_COUNT = re.compile(r"n|n[xyz]|.*(cells?|elements?|nodes?|dofs?|points|steps)", re.IGNORECASE)


def table_diagnostics(table: Table, counted: bool) -> list[Diagnostic]:
    """`counted` says that the first fidelity was read as a cell count."""
    if not table.fidelities:
        return []
    found, name, t = [], table.fidelities[0], table.X[:, len(table.inputs)]
    series = table.X.shape[1] == 1 and len(np.unique(t)) == len(t) > 2
    steps = np.abs(np.diff(table.Y[np.argsort(t)], axis=0))
    settles_upwards = (
        series and t.min() > 0 and (np.diff((steps.T / np.diff(np.log(np.sort(t))))[:, [0, -1]]) < 0).all()
    )
    if not counted and (t % 1 == 0).all() and t.min() > 1 and (settles_upwards or _COUNT.fullmatch(name)):
        found.append(Diagnostic("count_as_size", f"{name} looks like a count of cells, but is read as their size."))
    for output, change in zip(table.outputs, steps.T, strict=True):
        if series and change[0] == 0 < change.max():
            message = f"{output} is the same on the two finest grids. If it is rounded, its interval is too narrow."
            found.append(Diagnostic("rounded_output", message, output=output))
    return found
