"""The commands that run a config's simulator."""

import contextlib
import os
import sys
import warnings
from argparse import Namespace
from typing import Any

from gpy_mufi.campaign import start_cluster
from gpy_mufi.cli.config import Config
from gpy_mufi.cli.remedies import CAMPAIGN_REMEDIES
from gpy_mufi.diagnostics import with_remedies
from gpy_mufi.report.results import true_error
from gpy_mufi.simulators.cluster import connect


def run(options: Namespace) -> None:
    config = Config(options.config)
    simulate, campaign = config.simulator(), config.campaign(options.out)
    workers, executor = options.workers or config.workers, None
    with contextlib.ExitStack() as stack:
        if options.scheduler:
            executor = stack.enter_context(connect(options.scheduler))
        elif config.cluster is not None:
            executor = stack.enter_context(start_cluster(**dict[str, Any](jobs=workers) | config.cluster))
        stack.enter_context(contextlib.redirect_stdout(sys.stderr))  # what a solver prints is progress
        try:
            status = campaign.run(simulate, workers=workers, executor=executor, progress=not options.quiet)
        except KeyboardInterrupt:
            if workers > 1 and executor is None:  # Python would wait for the threads, which cannot be stopped
                print("gpy-mufi: interrupted: repeat the command to carry on.", file=sys.stderr, flush=True)
                os._exit(130)
            raise
    print(with_remedies(status, CAMPAIGN_REMEDIES))
    if status.failed and not status.done:
        raise ValueError("No run has succeeded. Mend the simulator, and raise the budget or max_runs to carry on.")
    if config.problem and status.rmse and status.answer is None:
        error, coverage = true_error(campaign.model, config.problem)
        print(f"RMSE against the exact solution: {error:.3g} (the 95% interval holds it at {coverage:.0%} of points)")


def check(options: Namespace) -> None:
    config = Config(options.config)
    with contextlib.redirect_stdout(sys.stderr), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The solver is never given")  # the trial says so too
        trial = config.campaign(None).check(config.simulator())
    print(trial)
    if trial.failure:
        raise ValueError(trial.failure)
