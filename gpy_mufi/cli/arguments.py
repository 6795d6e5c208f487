"""The commands and their flags."""

import argparse
import contextlib
import math
import re
from pathlib import Path

from gpy_mufi import __version__

_NEGATIVE_NUMBER = re.compile(r"-(\.?\d|inf|nan)", re.IGNORECASE)  # argparse's own pattern takes -1e-3 for a flag


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def _number(text: str) -> float:
    with contextlib.suppress(ValueError):
        if math.isfinite(float(text)):
            return float(text)
    raise argparse.ArgumentTypeError(f"{text!r} is not a number")


def _numbers(text: str) -> list[float]:
    return [_number(part) for part in text.split(",")]


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive whole number")
    return int(text)


def _level(text: str) -> float:
    if not 0 < _number(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} must lie between 0 and 1, such as 0.95")
    return float(text)


def _named_numbers(text: str) -> tuple[str, list[float]]:
    name, _, values = text.rpartition("=")
    if not name:
        raise argparse.ArgumentTypeError(f"{text!r} must be a name and its numbers, such as h=0.01,0.1")
    return name.strip(), _numbers(values)


def _condition(text: str) -> tuple[str, str]:
    name, _, value = text.partition("=")
    if not name or not value:
        raise argparse.ArgumentTypeError(f"{text!r} must be a column and its value, such as rig=A")
    return name.strip(), value.strip()


def _pairs(text: str) -> list[tuple[str, str]]:
    pairs = [(name.strip(), value.strip()) for name, _, value in (part.rpartition("=") for part in text.split(","))]
    if not all(name and value for name, value in pairs):
        raise argparse.ArgumentTypeError(f"{text!r} must be NAME=VALUE, or several of those with commas between them")
    return pairs


def _fidelity(text: str) -> float:
    return math.inf if text.strip().lower() in ("inf", "infinity") else _number(text)


def _fidelities(text: str) -> list[float]:
    return [_fidelity(part) for part in text.split(",")]


def _targets(text: str) -> list[tuple[str | None, float]]:
    """A name of None stands for all fidelities."""
    pairs = _pairs(text) if "=" in text else [(None, text.strip())]
    return [(name, _fidelity(value)) for name, value in pairs]


def _table_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("table", type=Path, help="CSV, TSV, whitespace-separated, Tecplot or xlsx")
    add = parser.add_argument
    add("--inputs", type=_names, default=[], metavar="A,B", help="input columns; none for a mesh-convergence study")
    add(
        "--fidelities", type=_names, required=True, metavar="H", help="columns of mesh sizes, time steps or other knobs"
    )
    add("--outputs", type=_names, required=True, metavar="Y", help="output columns")
    about = "where a fidelity is exact, if not at 0: inf for a cutoff or a count"
    add("--target", "--target-fidelities", type=_targets, action="extend", default=[], metavar="NAME=VALUE", help=about)
    add("--order", type=_numbers, metavar="P", help="the convergence order, or one per fidelity (default: learned)")
    add("--log-inputs", type=_names, default=[], metavar="A", help="inputs that act on a log scale")
    add("--log-outputs", type=_names, default=[], metavar="Y", help="outputs to learn on a log scale")
    add("--no-robust", action="store_false", dest="robust", help="keep every run in the fit, even an outlier")
    add("--learn-noise", action="store_true", help="the outputs are noisy: learn the noise level")
    about = "the column that holds an output's standard error"
    add("--noise", type=_pairs, action="extend", default=[], metavar="Y=COLUMN", help=about)
    about = "a column's unit, for messages and the report (default: as in the header)"
    add("--units", type=_pairs, action="extend", default=[], metavar="NAME=UNIT", help=about)
    add("--bounds", type=_named_numbers, action="append", default=[], metavar="NAME=LOW,HIGH", help="a column's range")
    add = parser.add_argument_group("reading the table").add_argument
    add("--dimension", type=_count, metavar="D", help="the first fidelity is a cell count N, and h = N^(-1/D)")
    add("--where", type=_condition, action="append", default=[], metavar="NAME=VALUE", help="keep only these rows")
    add("--by", type=_names, default=[], metavar="A,B", help="columns that identify cases to fit separately")
    add("--zone", help="the Tecplot zone, by name or number, or all")
    add("--sheet", help="the worksheet, by name or number")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark, if it is ambiguous")
    add("--encoding", help="the text encoding, such as cp1251, if it is not detected")


def _prediction_options(parser: argparse.ArgumentParser, default: str) -> None:
    about = f"a table of inputs, or values such as Re=100,200, for each input (default: {default})"
    parser.add_argument("--at", action="append", metavar="POINTS", help=about)
    parser.add_argument("--t", type=_fidelities, metavar="T", help="predict at these fidelities (default: exact)")
    parser.add_argument("--level", type=_level, default=0.95, help="the intervals' probability (default: 0.95)")


def build_parser() -> argparse.ArgumentParser:
    about = "Learn a solver's exact solution from cheap and expensive runs, and choose the next run."
    parser = argparse.ArgumentParser(prog="gpy-mufi", description=about)
    parser.add_argument("--version", action="version", version=f"gpy-mufi {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, about: str, module: str = "campaigns") -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=about, description=f"{about[0].upper()}{about[1:]}.")
        added.set_defaults(module=module)
        added._negative_number_matcher = _NEGATIVE_NUMBER  # noqa: SLF001
        if name in ("ask", "tell", "status", "predict", "report"):
            added.add_argument("folder", type=Path, metavar="DIR", help="the campaign's folder")
        return added

    init = command("init", "write a working study to edit")
    init.add_argument("folder", type=Path, metavar="DIR", help="the folder to write it to")
    solvers = ["python", "openfoam", "calculix", "freefem"]
    init.add_argument("--solver", choices=solvers, default="python", help="the solver (default: a small one in Python)")

    check = command("check", "try one cheap run, outside any campaign")
    check.add_argument("config", type=Path, metavar="CONFIG", help="a TOML file")

    run = command("run", "run a campaign, or resume it")
    run.add_argument("config", type=Path, metavar="CONFIG", help="a TOML file")
    run.add_argument("--out", type=Path, required=True, metavar="DIR", help="the folder for the journal and logs")
    run.add_argument(
        "--workers", type=_count, metavar="N", help="the number of parallel runs (default: as in the config)"
    )
    run.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler")
    run.add_argument("--quiet", action="store_true", help="show no progress")

    ask = command("ask", "print the next runs as CSV, for you to run")
    ask.add_argument("--config", type=Path, help="the config that starts the campaign (default: DIR/campaign.toml)")
    ask.add_argument("-q", "--q", type=_count, default=1, metavar="N", help="how many runs (default: 1)")
    ask.add_argument("--pending", action="store_true", help="print the pending runs again instead")
    ask.add_argument("--json", action="store_true", help="print a line of JSON for each run, with every label exact")

    tell = command("tell", "record the result of a run from ask")
    tell.add_argument("id", type=int, metavar="ID", help="the run's id")
    tell.add_argument("result", nargs="*", metavar="RESULT", help="a number, NAME=NUMBER pairs, or JSON")
    tell.add_argument("--cost", type=_number, help="the run's actual cost")
    tell.add_argument("--failed", nargs="?", const="no reason given", metavar="REASON", help="record it as failed")
    tell.add_argument("--replace", action="store_true", help="correct a run that is recorded as done")
    tell.add_argument("--trust", action="store_true", help="never treat the run as an outlier")

    status = command("status", "show the answer, the spending, the estimated error and any warnings")
    status.add_argument("--runs", action="store_true", help="print all runs as CSV instead")

    predict = command("predict", "print predictions as CSV")
    _prediction_options(predict, "101 points that cover their ranges")
    predict.add_argument("--output", metavar="NAME", help="the one output to predict, such as a field")
    predict.add_argument("--out", type=Path, metavar="FILE", help="write to a .csv file, or a field to .vtu or .vtk")

    report = command("report", "write a self-contained HTML report")
    report.add_argument("--out", type=Path, metavar="FILE", help="the page (default: DIR/report.html)")

    fit = command("fit", "fit a table of runs and print the exact solution as CSV", module="tables")
    _table_options(fit)
    _prediction_options(fit, "the table's own")
    fit.add_argument("--report", type=Path, nargs="?", const=Path("report.html"), metavar="FILE", help="write a report")

    suggest = command("suggest", "print the next runs for a table of runs as CSV", module="tables")
    _table_options(suggest)
    add = suggest.add_argument
    add("-q", "--q", type=_count, default=1, metavar="N", help="how many runs (default: 1)")
    add("--cost", metavar="COLUMN", help="the column of run times to learn the cost from")
    add("--exponents", type=_numbers, metavar="A", help="in place of --cost: a run costs t^-A (default: 2)")
    add("--budget", type=_number, default=math.inf, help="the most that the runs may cost together")
    add("--values", type=_named_numbers, action="append", default=[], metavar="NAME=A,B,C", help="a fidelity's levels")
    add("--seed", type=int, default=0, help="the search's random seed (default: 0)")
    return parser
