"""The commands on a campaign's folder."""

import contextlib
import json
import math
import os
import sys
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

from gpy_mufi.acquisition.criterion import outputs_of
from gpy_mufi.campaign import Campaign
from gpy_mufi.campaign.journal import FILE_NAME
from gpy_mufi.cli.config import Config
from gpy_mufi.cli.predictions import print_predictions
from gpy_mufi.report.results import run_columns, spread_of_inputs, true_error
from gpy_mufi.tables import parse_number, write_table
from gpy_mufi.tables.numerals import is_missing


def run(options: Namespace) -> None:
    config = Config(options.config)
    simulate, campaign = config.simulator(), config.campaign(options.out)
    workers = options.workers or config.workers
    with contextlib.ExitStack() as stack:
        executor = options.scheduler and stack.enter_context(_dask_client(options.scheduler))
        stack.enter_context(contextlib.redirect_stdout(sys.stderr))  # what a solver prints is progress
        try:
            status = campaign.run(simulate, workers=workers, executor=executor, progress=not options.quiet)
        except KeyboardInterrupt:
            if workers > 1 and executor is None:  # Python would wait for the threads, which cannot be stopped
                print("gpy-mufi: interrupted: repeat the command to carry on.", file=sys.stderr, flush=True)
                os._exit(130)
            raise
    print(status)
    if status.failed and not status.done:
        raise ValueError("No run has succeeded. Mend the simulator, and raise the budget or max_runs to carry on.")
    if config.problem and status.rmse:
        error, coverage = true_error(campaign.model, config.problem)
        print(f"RMSE against the exact solution: {error:.3g} (the 95% interval holds it at {coverage:.0%} of points)")


def _dask_client(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise ImportError("--scheduler needs Dask. Install the dask extra: pip install '.[dask]'.") from None
    return Client(address)


def ask(options: Namespace) -> None:
    folder, config = options.folder, options.config
    if config is None and not (folder / FILE_NAME).exists() and (folder / "campaign.toml").exists():
        config = folder / "campaign.toml"
    campaign = Campaign.open(folder) if config is None else Config(config).campaign(folder)
    runs = [run for run in campaign.runs if run.status == "pending"] if options.pending else []
    while not options.pending and len(runs) < options.q and (run := campaign.ask(keep=True)):
        runs.append(run)
    if len(runs) > 1 and campaign.cost is None:
        warnings.warn("Nothing is timed yet, so these runs are not held to the budget. Tell one first.", stacklevel=1)
    points = {name: [run.point[name] for run in runs] for name in campaign.inputs + campaign.fidelities}
    write_table(sys.stdout, {"id": [run.id for run in runs]} | points)
    if not runs and not options.pending:
        print(str(campaign.status()).splitlines()[-1], file=sys.stderr)


def _result(words: list[str]) -> Any:
    def value(text: str) -> float:
        return math.nan if text.strip() and is_missing(text.strip()) else parse_number(text)

    if len(words) == 1 and words[0].lstrip().startswith("{"):
        try:
            return json.loads(words[0])
        except ValueError as error:
            raise ValueError(f"The result is not valid JSON: {error}.") from None
    if all("=" in word for word in words):
        return {word.rpartition("=")[0]: value(word.rpartition("=")[2]) for word in words}
    if len(words) > 1:
        raise ValueError("Several numbers need their names, such as drag=0.31 lift=1.2.")
    return value(words[0])


def tell(options: Namespace) -> None:
    if bool(options.result) == (options.failed is not None):
        raise ValueError("Give either the run's result or --failed.")
    campaign = Campaign.open(options.folder)
    if options.result:
        campaign.tell(options.id, _result(options.result), cost=options.cost, replace=options.replace)
    else:
        campaign.fail(options.id, options.failed, cost=options.cost, replace=options.replace)
    print(f"Run {options.id} is recorded as {campaign.runs[options.id].status}.", file=sys.stderr)


def status(options: Namespace) -> None:
    campaign = Campaign.open(options.folder)
    if options.runs:
        write_table(sys.stdout, run_columns(campaign))
        return
    print(found := campaign.status())
    for model in outputs_of(campaign.model) if found.rmse else ():
        print(f"\n{model.summary()}")


def predict(options: Namespace) -> None:
    campaign = Campaign.open(options.folder)
    model = campaign.model
    for warning in (warning for part in outputs_of(model) for warning in part.warnings):
        print(f"gpy-mufi: warning: {warning}", file=sys.stderr)
    print_predictions(model, campaign.inputs, spread_of_inputs(model, 101), options)


def report(options: Namespace) -> None:
    from gpy_mufi.report import write_report

    page: Path = options.out or options.folder / "report.html"
    write_report(Campaign.open(options.folder), page)
    print(page)
