"""Predictions as CSV."""

import sys
from argparse import Namespace
from typing import Any

import numpy as np

from gpy_mufi.report.results import prediction_columns
from gpy_mufi.tables import read_table, write_table


def print_predictions(
    model: Any, inputs: list[str], default: Any, options: Namespace, more: dict | None = None
) -> None:
    """At the points of `--at`, or else at the default ones."""
    x = default
    if options.at is not None:
        if not inputs:
            raise ValueError("There are no inputs, so there are no points for --at. For a mesh size, use --t.")
        x = read_table(options.at, inputs=inputs).X
    t = None if options.t is None else np.array([options.t])
    write_table(sys.stdout, prediction_columns(model, x, t, options.level) | (more or {}))
