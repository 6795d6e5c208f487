"""The commands on a campaign's folder. Job scripts call some, so each imports torch only if it needs a model."""

import json
import math
import sys
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

from gpy_mufi.campaign import Campaign
from gpy_mufi.campaign.journal import FILE_NAME
from gpy_mufi.campaign.status import run_columns
from gpy_mufi.checks import require_choice
from gpy_mufi.cli.remedies import CAMPAIGN_REMEDIES
from gpy_mufi.diagnostics import with_remedies
from gpy_mufi.tables import parse_number, write_table
from gpy_mufi.tables.numerals import is_missing


def _started(folder: Path, config: Path | None, pending: bool) -> Campaign:
    exists = (folder / FILE_NAME).exists()
    if config is None and not exists and (folder / "campaign.toml").exists():
        config = folder / "campaign.toml"
    if config is None or (exists and pending):
        return Campaign.open(folder)
    from gpy_mufi.cli.config import Config

    return Config(config).campaign(folder)


def ask(options: Namespace) -> None:
    campaign = _started(options.folder, options.config, options.pending)
    runs = [run for run in campaign.runs if run.status == "pending"] if options.pending else []
    while not options.pending and len(runs) < options.q and (run := campaign.ask(keep=True)):
        runs.append(run)
    if len(runs) > 1 and not options.pending and campaign.cost is None:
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
    if bool(options.result or options.trust) == (options.failed is not None):
        raise ValueError("Give either the run's result or --failed.")
    campaign = Campaign.open(options.folder)
    if options.result:
        campaign.tell(options.id, _result(options.result), cost=options.cost, replace=options.replace)
    if options.failed is not None:
        campaign.fail(options.id, options.failed, cost=options.cost, replace=options.replace)
    if options.trust:
        campaign.trust(options.id)
    run = campaign.runs[options.id]
    remark = ", and trusted" * options.trust + "." + f" {run.reason}" * bool(options.result and run.reason)
    print(f"Run {run.id} is recorded as {run.status}{remark}", file=sys.stderr)


def status(options: Namespace) -> None:
    campaign = Campaign.open(options.folder)
    if options.runs:
        write_table(sys.stdout, run_columns(campaign))
        return
    found = campaign.status()
    print(with_remedies(found, CAMPAIGN_REMEDIES))
    for model in campaign.models.values() if found.rmse else ():
        print(f"\n{with_remedies(model.summary(), CAMPAIGN_REMEDIES)}")


def predict(options: Namespace) -> None:
    from gpy_mufi.cli.predictions import is_csv, predictions, write_csv, write_field_prediction
    from gpy_mufi.fields.model import FieldModel
    from gpy_mufi.report.results import spread_of_inputs

    campaign = Campaign.open(options.folder)
    models = campaign.models
    for warning in with_remedies(campaign.status(), CAMPAIGN_REMEDIES).warnings:
        print(f"gpy-mufi: warning: {warning}", file=sys.stderr)
    if options.output is not None:
        require_choice("output", options.output, list(models))
        models = {options.output: models[options.output]}
    fields = [name for name, model in models.items() if isinstance(model, FieldModel)]
    numbers = [model for name, model in models.items() if name not in fields]
    if numbers and is_csv(options.out):
        for name in fields:
            print(f"{name} is a field. To predict it, add --output {name}.", file=sys.stderr)
        write_csv(predictions(numbers, spread_of_inputs(numbers, 101), options), options.out)
    elif len(fields) == 1:
        write_field_prediction(models[fields[0]], options)
    elif fields:
        raise ValueError(f"Choose one of the fields with --output: {', '.join(fields)}.")
    else:
        raise ValueError(f"{options.out} must be a .csv file. Only a field can be written as VTK.")


def report(options: Namespace) -> None:
    from gpy_mufi.report import write_report

    page: Path = options.out or options.folder / "report.html"
    write_report(Campaign.open(options.folder), page)
    print(page)
