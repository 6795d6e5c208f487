"""The commands that set up, run and read a campaign.

Job scripts call `tell` thousands of times, so whatever loads torch is imported only by the commands that need it.
"""

import contextlib
import json
import math
import os
import shlex
import sys
import warnings
from argparse import Namespace
from pathlib import Path

from gpy_mufi.campaign import Campaign, start_cluster
from gpy_mufi.campaign.journal import FILE_NAME
from gpy_mufi.campaign.status import run_columns
from gpy_mufi.checks import require_choice
from gpy_mufi.cli.remedies import CAMPAIGN_REMEDIES
from gpy_mufi.diagnostics import describe_all, with_remedies
from gpy_mufi.simulators.cluster import connect
from gpy_mufi.tables import parse_number, write_table
from gpy_mufi.tables.numerals import is_missing
from gpy_mufi.tables.writer import needs_apostrophe


def init(options: Namespace) -> None:
    folder, template = options.folder, Path(__file__).with_name("template") / options.solver
    names = sorted(path.relative_to(template) for path in template.rglob("*") if path.is_file())
    names = [name for name in names if "__pycache__" not in name.parts]
    for name in names:
        if (folder / name).exists():
            raise ValueError(f"{folder / name} exists already, and is left as it is. Choose another folder.")
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes((template / name).read_bytes())
    config, out = shlex.quote(str(folder / "campaign.toml")), shlex.quote(str(folder / "out"))
    print(f"Wrote {', '.join(sorted({name.parts[0] for name in names}))} in {folder}.")
    print(f"Try one run, then the campaign:\n  gpy-mufi check {config}\n  gpy-mufi run {config} --out {out}")


def check(options: Namespace) -> None:
    from gpy_mufi.cli.config import Config

    config = Config(options.config)
    with contextlib.redirect_stdout(sys.stderr), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The solver is never given")  # the trial says so too
        trial = config.campaign(None).check(config.simulator())
    print(trial)
    if trial.failure:
        raise ValueError(trial.failure)


def run(options: Namespace) -> None:
    from gpy_mufi.cli.config import Config
    from gpy_mufi.report.results import error_against_exact

    config = Config(options.config)
    simulate, campaign = config.simulator(), config.campaign(options.out)
    workers, executor = options.workers or config.workers, None
    with contextlib.ExitStack() as stack:
        if options.scheduler:
            executor = stack.enter_context(connect(options.scheduler))
        elif config.cluster is not None:
            executor = stack.enter_context(start_cluster(**{"jobs": workers, **config.cluster}))
        stack.enter_context(contextlib.redirect_stdout(sys.stderr))  # what a solver prints is progress
        try:
            status = campaign.run(simulate, workers=workers, executor=executor, progress=not options.quiet)
        except KeyboardInterrupt:
            if workers > 1 and executor is None:  # Python would wait for the threads, which cannot be stopped
                print("gpy-mufi: interrupted: repeat the command to resume.", file=sys.stderr, flush=True)
                os._exit(130)
            raise
    print(with_remedies(status, CAMPAIGN_REMEDIES))
    if status.failed and not status.done:
        raise ValueError("No run has succeeded. Fix the simulator, and raise the budget or max_runs to resume.")
    if config.problem and status.rmse and status.answer is None:
        rmse, coverage = error_against_exact(campaign.model, config.problem.exact)
        print(f"RMSE against the exact solution: {rmse:.3g} (the 95% interval covers it at {coverage:.0%} of points)")


def ask(options: Namespace) -> None:
    folder, config = options.folder, options.config
    started = (folder / FILE_NAME).exists()
    if config is None and not started and (folder / "campaign.toml").exists():
        config = folder / "campaign.toml"
    if config is None or (started and options.pending):
        campaign = Campaign.open(folder)
    else:
        from gpy_mufi.cli.config import Config

        campaign = Config(config).campaign(folder)

    if options.pending:
        runs = [run for run in campaign.runs if run.status == "pending"]
    else:
        runs = []
        while len(runs) < options.q and (run := campaign.ask(keep=True)):
            runs.append(run)
        if len(runs) > 1 and campaign.cost is None:
            warnings.warn("No run is timed yet, so these may exceed the budget. Tell one first.", stacklevel=1)
    points = {name: [run.point[name] for run in runs] for name in campaign.inputs + campaign.fidelities}
    if options.json:
        print(*(json.dumps({"id": run.id, **run.point}) + "\n" for run in runs), sep="", end="")
    else:
        write_table(sys.stdout, {"id": [run.id for run in runs], **points}, keep_labels=True)
        if altered := [x for column in points.values() for x in column if needs_apostrophe(x, keep_labels=True)]:
            warnings.warn(f"{altered[0]} looks like a formula, and has gained an apostrophe. Add --json.", stacklevel=1)
    if not runs and not options.pending:
        print(str(campaign.status()).splitlines()[-1], file=sys.stderr)  # why it has stopped


def _parse_result(words: list[str]) -> float | dict[str, float]:
    """A number, `NAME=NUMBER` pairs or a JSON object. A missing-value code is read as NaN, which fails the run."""

    def parse(text: str) -> float:
        if text.strip().lower() in ("true", "false"):  # as in converged=false
            return text.strip().lower() == "true"
        return math.nan if text.strip() and is_missing(text.strip()) else parse_number(text)

    if len(words) == 1 and words[0].lstrip().startswith("{"):
        try:
            return json.loads(words[0])
        except ValueError as error:
            raise ValueError(f"The result is not valid JSON: {error}.") from None
    if all("=" in word for word in words):
        return {name: parse(value) for name, value in (word.rsplit("=", 1) for word in words)}
    if len(words) > 1:
        raise ValueError("Several numbers need their names, such as drag=0.31 lift=1.2.")
    return parse(words[0])


def tell(options: Namespace) -> None:
    if bool(options.result or options.trust) == (options.failed is not None):
        raise ValueError("Give either the run's result or --failed.")
    campaign = Campaign.open(options.folder)
    if options.result:
        campaign.tell(options.id, _parse_result(options.result), cost=options.cost, replace=options.replace)
    if options.failed is not None:
        campaign.fail(options.id, options.failed, cost=options.cost, replace=options.replace)
    if options.trust:
        campaign.trust(options.id)
    run = campaign.runs[options.id]
    trusted = ", and trusted" if options.trust else ""
    reason = f" {run.reason}" if options.result and run.reason else ""
    print(f"Run {run.id} is recorded as {run.status}{trusted}.{reason}", file=sys.stderr)


def status(options: Namespace) -> None:
    campaign = Campaign.open(options.folder)
    if options.runs:
        write_table(sys.stdout, run_columns(campaign))
        return
    current = campaign.status()
    print(with_remedies(current, CAMPAIGN_REMEDIES))
    if current.rmse:  # it is empty until there is a model
        for model in campaign.models.values():
            print(f"\n{with_remedies(model.summary(), CAMPAIGN_REMEDIES)}")


def predict(options: Namespace) -> None:
    from gpy_mufi.cli.predictions import write_predictions

    campaign = Campaign.open(options.folder)
    models = campaign.models
    for warning in describe_all(campaign.status().diagnostics, CAMPAIGN_REMEDIES):
        print(f"gpy-mufi: warning: {warning}", file=sys.stderr)
    if options.output is not None:
        require_choice("output", options.output, campaign.outputs)
        if options.output not in models:
            raise ValueError(f"{options.output} has no model: see the warning.")
        models = {options.output: models[options.output]}
    write_predictions(list(models.values()), options)


def report(options: Namespace) -> None:
    from gpy_mufi.report import write_report

    page = options.out or options.folder / "report.html"
    write_report(Campaign.open(options.folder), page)
    print(page)
