"""Any program as a simulator."""

import math
import os
import tempfile
import uuid
import warnings
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from gpy_mufi.diagnostics import Diagnostic
from gpy_mufi.simulators.attempt import Attempt, Execution
from gpy_mufi.simulators.contents import Contents
from gpy_mufi.simulators.placeholders import Value
from gpy_mufi.simulators.process import Jobs, OnStep
from gpy_mufi.simulators.recipe import Recipe
from gpy_mufi.simulators.steps import strings
from gpy_mufi.simulators.threads import Threads
from gpy_mufi.simulators.typos import mistyped

Name = str | os.PathLike[str]


class Command:
    """A simulator that runs programs, without a shell, in a new folder for each run.

    In arguments, `env`, the case and templates, `{x}` stands for the value of `x`, `{x:.3f}` for the same in a format,
    `{h.cells}` for the whole number 1 / h, and `{id}` for the run's number.

    Args:
        command: The program and its arguments. A file in `directory` that one of them names is copied for each run,
            except for scripts and files over 100 MB, which are used where they are.
        steps: In place of `command`, several that run in turn.
        case: A folder whose contents become the run's, with their paths kept and their placeholders filled in.
        env: Further environment variables.
        require: Regular expressions that must all be found in what the steps print, or the run fails.
        fail_if: Regular expressions of which none may be found there.
        results: For each output, where it is read: `file`, `column`, `take` and `pattern`, and for a field
            `coordinates`, or `array` and `component`.
        derived: Further placeholders, as arithmetic on the others, such as `{"nu": "1 / Re"}`.
        mesh_steps: Steps that run once for each distinct mesh. Each run on that mesh gets the files that they made.
        delete: Globs of files and folders that are removed from the run's folder once its result is read.
        templates: Files that are copied to the top of the run's folder with their placeholders filled in.
        files: Files or folders that are copied there as they are.
        result: The file that the program writes its result to. With neither this nor `results`, the result is the last
            line that the last step prints. Either is a number, or JSON: a number or an object of named numbers.
        timeout: Seconds for all steps, after which they are ended with all that they started.
        directory: What relative names are relative to, by default the working directory.
    """

    def __init__(
        self,
        command: Sequence[Name] | None = None,
        *,
        steps: Sequence[Sequence[Name]] | None = None,
        case: Name | None = None,
        env: Mapping[str, Name | float] | None = None,
        require: str | Sequence[str] = (),
        fail_if: str | Sequence[str] = (),
        results: Mapping[str, Mapping[str, Any]] | None = None,
        derived: Mapping[str, str | float] | None = None,
        mesh_steps: Sequence[Sequence[Name]] = (),
        delete: str | Sequence[str] = (),
        templates: Sequence[Name] = (),
        files: Sequence[Name] = (),
        result: str | None = None,
        timeout: float | None = None,
        directory: Name = ".",
    ) -> None:
        if timeout is not None and not (isinstance(timeout, int | float) and 0 < timeout < math.inf):
            raise ValueError(f"timeout must be a positive number of seconds, not {timeout!r}.")
        if case is not None and not isinstance(case, str | os.PathLike):
            raise ValueError(f'case must name one folder, such as "case", not {case!r}.')
        self.directory, self.result, self.timeout = Path(directory).absolute(), result, timeout
        self.templates = [self.directory / name for name in strings("templates", templates)]
        self.files = [self.directory / name for name in strings("files", files)]
        self._recipe = Recipe(
            self.directory,
            Contents(None if case is None else self.directory / case, self.files, self.templates),
            command=command,
            steps=steps,
            mesh_steps=mesh_steps,
            env=env,
            derived=derived,
            require=require,
            fail_if=fail_if,
            result=result,
            results=results,
            delete=delete,
        )
        self.steps = [[text.text for text in step.texts] for step in self._recipe.steps]
        self.mesh_steps = [[text.text for text in step.texts] for step in self._recipe.mesh_steps]
        self.outputs = list(results or ())  # their names, where they are known before any run
        self.command = self.steps[0] if steps is None else None
        self._jobs, self._threads, self._token = Jobs(), Threads(), uuid.uuid4().hex[:12]

    def check(
        self,
        names: Collection[str],
        inexact: Collection[str],
        local: bool,
        *,
        mesh: Collection[str] | None = None,
        example: Mapping[str, Value] | None = None,
    ) -> None:
        """Refuse mistakes that would spoil every run, before any is paid for.

        Args:
            names: Of the inputs and fidelities.
            inexact: The fidelities that need not be 1 / N.
            local: Whether the runs are made on this machine, so that the programs must be here.
            mesh: The fidelities that define a mesh. `mesh_steps` may use no other name.
            example: A point, which shows the types that formats and arithmetic must suit.
        """
        self._recipe.check(names, inexact, example)
        if mesh is not None:
            self._recipe.check_mesh(names, mesh)
        if local:
            self._recipe.check_installed()
        if unused := [name for name in self._recipe.unused(names) if name in names]:
            warnings.warn(f"The solver is never given {', '.join(unused)}. Add {{{unused[0]}}} to it.", stacklevel=4)

    def diagnostics(self, names: Collection[str]) -> list[Diagnostic]:
        """On placeholders that look mistyped, and on inputs, fidelities and derived names never used."""
        texts, placeholders = self._recipe.given_texts(), self._recipe.placeholders
        unused = [f"The solver is never given {name}. Add {{{name}}} to it." for name in self._recipe.unused(names)]
        typos = mistyped(texts, placeholders.known(names), placeholders.used(texts, names))
        return [Diagnostic("placeholder", message) for message in typos + unused]

    def doubts(self, names: Collection[str]) -> list[str]:
        """The messages of `diagnostics`."""
        return [diagnostic.message for diagnostic in self.diagnostics(names)]

    def fingerprint(self) -> dict[str, str]:
        """A digest of each file that the runs are made with, by its name, and one of "the command"."""
        return self._recipe.fingerprint()

    def stop(self) -> None:
        """End the runs under way in this process. Each raises `KeyboardInterrupt`."""
        self._jobs.stop()

    def __call__(self, /, **point: Value) -> Any:
        """Run once in a temporary folder, and return the result."""
        return self.execute(point).answer

    def execute(
        self,
        point: Mapping[str, Value],
        *,
        run_id: int = 0,
        parent: Name | None = None,
        threads: int | None = None,
        mesh: Collection[str] | None = None,
        stop_file: Name | None = None,
        on_step: OnStep | None = None,
    ) -> Execution:
        """Make one run.

        Args:
            point: The inputs and fidelities.
            run_id: The run's number, which names its folder.
            parent: Where that folder is made, with the meshes in `meshes` beside it. By default both are temporary.
            threads: How many the solver may use, unless the user has set that.
            mesh: The fidelities that define a mesh. By default the whole point does.
            stop_file: The run is stopped as soon as this file exists.
            on_step: Is given each step's arguments, seconds and exit status, once it has ended.

        Raises:
            SimulatorError: If the run fails.
            KeyboardInterrupt: If it is stopped.
        """
        runs = None if parent is None else Path(parent).absolute()
        meshes = runs.parent / "meshes" if runs else Path(tempfile.gettempdir(), f"gpy-mufi-meshes-{self._token}")
        with self._jobs.start(self.timeout, None if stop_file is None else Path(stop_file), on_step) as job:
            attempt = Attempt(self._recipe, job, point, run_id, self._threads.environment(threads))
            return attempt.make(runs, meshes, list(point if mesh is None else mesh))
