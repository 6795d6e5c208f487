"""One cheap run that is not recorded, to check that the simulator works."""

import shlex
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from gpy_mufi.campaign.common_points import check_covered
from gpy_mufi.campaign.ledger import Ledger
from gpy_mufi.campaign.recorder import describe_dropped
from gpy_mufi.diagnostics import Diagnostic
from gpy_mufi.simulators.command import Command
from gpy_mufi.simulators.results import SimulatorError, interpret
from gpy_mufi.simulators.worker import Simulator, describe
from gpy_mufi.spaces.design_space import Point, describe_point, with_unit


@dataclass
class Trial:
    """The result of `Campaign.check`. Print it for a summary.

    Attributes:
        point: Where the run was made.
        steps: Each program's arguments, seconds and exit status.
        outputs: The results by name.
        seconds: How long the run took.
        failure: Why it gave no result, or None.
        diagnostics: Warnings about placeholders that look mistyped or are never used, and about the result's entries.
        folder: A command's files and logs.
        noise: The standard error of each output that came with one.
        units: The campaign's units.
    """

    point: Point
    steps: list[tuple[list[str], float, int | None]] = field(default_factory=list)
    outputs: dict[str, Any] = field(default_factory=dict)
    seconds: float = 0.0
    failure: str | None = None
    diagnostics: list[Diagnostic] = field(default_factory=list)
    folder: Path | None = None
    noise: dict[str, float] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)

    @property
    def doubts(self) -> list[str]:
        """The messages of the `diagnostics`."""
        return [diagnostic.message for diagnostic in self.diagnostics]

    def __str__(self) -> str:
        lines = [f"One run at {describe_point(self.point, self.units)}"]
        lines += [f"  {shlex.join(step)}: {time:.2g} s, exit status {status}" for step, time, status in self.steps]
        for name, value in self.outputs.items():
            text = f"{value} ± {self.noise[name]}" if name in self.noise else value
            lines.append(f"{name} = {with_unit(text, name, self.units)}")
        lines.append(f"It {'failed after' if self.failure else 'took'} {self.seconds:.3g} s.")
        if self.folder is not None:
            lines.append(f"Its files are in {self.folder}")
        return "\n".join(lines + [f"Warning: {message}" for message in self.diagnostics])


def run_trial(simulate: Simulator, point: Point, ledger: Ledger) -> Trial:
    """Run the simulator once, and check its result as the campaign would."""
    trial, start = Trial(point, units=ledger.units), time.perf_counter()

    def record_step(arguments: Sequence[str], seconds: float, status: int | None) -> None:
        trial.steps.append((list(arguments), seconds, status))

    try:
        if isinstance(simulate, Command):
            trial.diagnostics = simulate.diagnostics(ledger.space.names)
            answer, trial.folder, *_ = simulate.execute(point, mesh=ledger.mesh_fidelities, on_step=record_step)
        else:
            answer = simulate(**point)
        result = interpret(answer, point, ledger.expected)
        trial.noise = result.noise
        trial.outputs = {name: value for name, value in result.outputs.items() if value is not None}
        trial.diagnostics += [Diagnostic("missing_output", why, output=name) for name, why in result.missing.items()]
        trial.diagnostics += [Diagnostic("dropped_entry", text) for text in describe_dropped(ledger, result).values()]
        ledger.check_outputs(result.outputs)
        for name, spec in ledger.common_points.items():
            check_covered(name, spec, result.outputs.get(name), ledger.axes.get(name, ()))
    except (SimulatorError, ValueError) as error:
        trial.failure = str(error)
    except Exception as error:
        trial.failure = describe(error)
    trial.seconds = time.perf_counter() - start
    return trial
