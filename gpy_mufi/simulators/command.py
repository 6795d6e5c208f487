"""An external program as a simulator: its arguments, the checks made before any run, and one run."""

import inspect
import math
import os
import re
import shutil
import sys
import tempfile
import uuid
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from fnmatch import fnmatch
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from gpy_mufi.checks import require_choice
from gpy_mufi.diagnostics import Diagnostic
from gpy_mufi.simulators import folders
from gpy_mufi.simulators.folders import FileEntry, InputFiles, Outputs, relative_name
from gpy_mufi.simulators.logs import first_matching_line, last_log_lines, read_answer, regex
from gpy_mufi.simulators.mesh_cache import MESH_LOGS, CachedMesh, copy_mesh, get_or_make_mesh, keep_only_changes
from gpy_mufi.simulators.placeholders import IN_CASE, IN_TEMPLATE, LITERAL, Placeholders, Text, Value
from gpy_mufi.simulators.process import LOGS, ActiveRuns, StepCallback, Supervisor, ThreadSettings, is_executable
from gpy_mufi.simulators.readings import ResultReaders
from gpy_mufi.simulators.results import Missing, SimulatorError

StrPath = str | os.PathLike[str]

_SCRIPTS = {".py", ".sh", ".r", ".m", ".jl", ".js", ".pl", ".rb", ".tcl", ".lua", ".jar", ".bat", ".ps1", ".exe"}
_MAX_COPIED_BYTES = 100_000_000  # copying a larger file for each run would soon fill the disk
_MAX_MESH_LABEL = 60  # characters of fidelity values in a mesh folder's name, because Windows limits a path's length


class Execution(NamedTuple):
    """One successful run of a `Command`.

    Attributes:
        answer: The result that was read: a number, any JSON value, or a dict of numbers and fields.
        folder: The run's folder.
        mesh_seconds: The time taken to make the mesh, or None if this run did not make one.
        waited: The seconds spent waiting for a mesh that another run was making.
    """

    answer: Any
    folder: Path
    mesh_seconds: float | None
    waited: float


class Command:
    """A simulator that runs external programs, without a shell, in a new folder for each run.

    The arguments, `env`, the case and the templates can contain placeholders. `{x}` stands for the value of `x`,
    `{x:.3f}` for that value in a Python format, `{h.cells}` for the integer 1 / h, and `{id}` for the run's number.

    Args:
        command: The program and its arguments. If an argument names a file in `directory`, the file is copied for each
            run. Scripts and files over 100 MB are not copied but used where they are.
        steps: Several such commands that run one after another. Give either `command` or `steps`.
        case: A folder that is copied to become the run's folder, with the placeholders in its files filled in.
        env: Additional environment variables.
        require: Regular expressions. The run fails unless each is found in what the steps print.
        fail_if: Regular expressions. The run fails if any is found in what the steps print.
        results: Where to read each output, as a dict with the keys `file`, `block`, `column`, `pattern` or `array`,
            `component`, `take` and `last`, or with a `formula`. A field has `coordinates`, or `array` without `take`.
        derived: Additional placeholders, defined by arithmetic on the others, such as `{"nu": "1 / Re"}`.
        mesh_steps: Steps that run once for each distinct mesh. Each run on that mesh gets the files that they made.
        delete: Glob patterns of files and folders to remove from the run's folder once its result has been read.
        templates: Files that are copied to the top of the run's folder, with their placeholders filled in.
        files: Files or folders that are copied to the top of the run's folder unchanged.
        result: The file that the program writes its result to. Without `result` or `results`, the result is the last
            line that the last step prints. In both cases it is a number, or a JSON object of named numbers.
        timeout: The time limit in seconds for all steps together. It also ends the processes that they started.
        directory: The folder that relative paths refer to. The default is the working directory.

    Example:
        >>> from pathlib import Path
        >>> from gpy_mufi import Command
        >>> _ = Path("solve.py").write_text("import sys; print(float(sys.argv[1]) * int(sys.argv[2]))")
        >>> command = Command(["python", "solve.py", "{x}", "{h.cells}"])
        >>> command(x=1.5, h=0.25)
        6.0
    """

    def __init__(
        self,
        command: Sequence[StrPath] | None = None,
        *,
        steps: Sequence[Sequence[StrPath]] | None = None,
        case: StrPath | None = None,
        env: Mapping[str, StrPath | float] | None = None,
        require: str | Sequence[str] = (),
        fail_if: str | Sequence[str] = (),
        results: Mapping[str, Mapping[str, object]] | None = None,
        derived: Mapping[str, str | float] | None = None,
        mesh_steps: Sequence[Sequence[StrPath]] = (),
        delete: str | Sequence[str] = (),
        templates: Sequence[StrPath] = (),
        files: Sequence[StrPath] = (),
        result: str | None = None,
        timeout: float | None = None,
        directory: StrPath = ".",
    ) -> None:
        if timeout is not None and not (isinstance(timeout, int | float) and 0 < timeout < math.inf):
            raise ValueError(f"timeout must be a positive number of seconds, not {timeout!r}.")
        if case is not None and not isinstance(case, str | os.PathLike):
            raise ValueError(f'case must name one folder, such as "case", not {case!r}.')
        if result not in (None, ""):
            folders.require_inside("result", os.path.normpath(result) if isinstance(result, str) else result)
        for name, table in {"env": env, "derived": derived, "results": results}.items():
            if table is not None and not (isinstance(table, Mapping) and all(isinstance(key, str) for key in table)):
                raise ValueError(f"{name} must be a table of names and values, not {table!r}.")
        if result and results:
            raise ValueError("result and results do not go together. Keep one: each of results can name a file.")
        if (command is None) == (steps is None):
            raise ValueError('Give either command, such as ["solver", "{x}"], or steps, a list of such commands.')

        self.timeout = timeout
        self.directory = Path(directory).absolute()
        self.templates = [self.directory / name for name in _strings("templates", templates)]
        self.files = [self.directory / name for name in _strings("files", files)]
        case_folder = None if case is None else self.directory / case
        self._input_files = InputFiles(self.directory, case_folder, self.files, self.templates)
        self._placeholders = Placeholders(derived or {})
        self._env = {name: _env_value(name, value) for name, value in (env or {}).items()}

        self._require = [regex("require", pattern) for pattern in _patterns("require", require)]
        self._fail_if = [regex("fail_if", pattern) for pattern in _patterns("fail_if", fail_if)]
        self._delete = [Text(pattern, "delete") for pattern in _patterns("delete", delete)]
        for pattern in self._delete:
            folders.require_inside("delete", pattern.text)
        self.result = result
        self.outputs = list(results or ())  # empty unless the names are known before any run
        self._results = ResultReaders(results or {})
        self.field_outputs = self._results.fields
        self._result_files = [reader.file for reader in self._results.readers.values() if reader.file]
        if result:
            self._result_files = [Text(result, "result", IN_TEMPLATE)]

        self._steps = [self._parse_step(command, "command")] if steps is None else self._parse_steps("steps", steps)
        if not self._steps:
            raise ValueError('steps is empty. Name the programs, such as [["blockMesh"], ["simpleFoam"]].')
        self._mesh_steps = self._parse_steps("mesh_steps", mesh_steps or ())
        self._all_steps = [*self._mesh_steps, *self._steps]
        self.steps = [[text.text for text in step.texts] for step in self._steps]
        self.mesh_steps = [[text.text for text in step.texts] for step in self._mesh_steps]
        self.command = self.steps[0] if steps is None else None

        self._active_runs = ActiveRuns()
        self._thread_settings = ThreadSettings()
        self._temporary_meshes = f"gpy-mufi-meshes-{uuid.uuid4().hex[:12]}"

    def __setattr__(self, name: str, value: object) -> None:
        is_built = "_temporary_meshes" in vars(self)
        if is_built and name in _FIXED and getattr(self, name, None) != value:
            raise AttributeError(f"A command's {name} cannot be changed. Build a new Command with it.")
        super().__setattr__(name, value)

    def _parse_steps(self, name: str, steps: object) -> list["_Step"]:
        if not isinstance(steps, list | tuple) or not all(isinstance(step, list | tuple) for step in steps):
            raise ValueError(f'{name} must be a list of lists, such as [["mesher"], ["solver", "-v"]], not {steps!r}.')
        return [self._parse_step(step, f"step {number} of {name}") for number, step in enumerate(steps, 1)]

    def _parse_step(self, arguments: object, location: str) -> "_Step":
        search_path = self._env["PATH"].text if "PATH" in self._env else None
        return _Step(_strings(location, arguments), location, self._input_files, self._result_files, search_path)

    def check(
        self,
        names: Collection[str],
        inexact: Collection[str],
        local: bool,
        *,
        mesh: Collection[str] | None = None,
        example: Mapping[str, Value] | None = None,
    ) -> None:
        """Check, without running anything, for mistakes that would affect every run. Warn of an unused name.

        Args:
            names: The names of the inputs and fidelities.
            inexact: The fidelities whose values need not be 1 / N for an integer N.
            local: Whether the runs are made on this machine, so that the programs must be installed here.
            mesh: The fidelities that define a mesh. `mesh_steps` may use no other name.
            example: A typical point. Formats and arithmetic must suit the types of its values.

        Raises:
            ValueError: If there is such a mistake.
        """
        self._placeholders.check(names)
        values: Mapping[str, Value] = {"id": 0} | {f"{name}.cells": 1 for name in names}
        if example:
            with suppress(SimulatorError):  # a derived value may be infinite at this one point
                values = self._placeholders.values(example, run_id=0)
        texts = self._input_texts()
        for text in (*texts, *self._result_files, *self._delete):
            text.check(self._placeholders.known(names), values)
        used = self._placeholders.used(texts, names)
        for name in inexact:
            if f"{name}.cells" in used:
                raise ValueError(
                    f"{{{name}.cells}} rounds 1 / {name}, so the solver would not run the size that is recorded. Give "
                    f"the fidelity as whole cells, such as {name} = {{ cells = [4, 40] }}."
                )
        if mesh is not None:
            self._check_mesh_steps(names, mesh)
        if local:
            for index, step in enumerate(self._all_steps):
                step.require_program(is_first=index == 0)
        self._results.check(self._placeholders.known(names), local)
        if unused := [name for name in self._placeholders.unused(texts, names) if name in names]:
            warnings.warn(f"The solver is never given {', '.join(unused)}. Add {{{unused[0]}}} to it.", stacklevel=4)

    def _check_mesh_steps(self, names: Collection[str], mesh_fidelities: Collection[str]) -> None:
        """Refuse mesh steps whose arguments would differ between runs on the same mesh."""
        texts = [text for step in self._mesh_steps for text in step.texts]
        if others := self._placeholders.dependencies(texts, names).difference(mesh_fidelities):
            raise ValueError(
                f"mesh_steps depend on {', '.join(sorted(others))}, but a mesh is shared by all runs with the same "
                f"{', '.join(mesh_fidelities) or 'fidelities'}. Move the steps that need more to steps."
            )

    def diagnostics(self, names: Collection[str]) -> list[Diagnostic]:
        """Find placeholders that look mistyped, and inputs, fidelities and derived names that are never used.

        Args:
            names: The names of the inputs and fidelities.

        Returns:
            A diagnostic of the kind `placeholder` for each finding.
        """
        texts = self._input_texts()
        messages = self._placeholders.find_typos(texts, names)
        for name in self._placeholders.unused(texts, names):
            messages.append(f"The solver is never given {name}. Add {{{name}}} to it.")
        return [Diagnostic("placeholder", message) for message in messages]

    def doubts(self, names: Collection[str]) -> list[str]:
        """Return the messages of `diagnostics`."""
        return [diagnostic.message for diagnostic in self.diagnostics(names)]

    def fingerprint(self) -> dict[str, str]:
        """Compute digests that change when the simulator does, but not when its folder is moved.

        Returns:
            The digest of the settings under the key "the command", and that of each input file under its name.
        """
        derived = self._placeholders.derived
        settings = {  # journals store this digest, so its keys and their order must not change
            "mesh_steps": [step.portable for step in self._mesh_steps],
            "steps": [step.portable for step in self._steps],
            "env": self._portable_env(self._env),
            "derived": sorted((name, "".join(expression.text.split())) for name, expression in derived.items()),
            "result": self.result or None,
            "results": sorted((reader.name, reader.entry) for reader in self._results.readers.values()),
            "templates": sorted(path.name for path in self.templates),
        }
        digests = _file_digests(self._all_steps, self._entries(self._all_steps).values())
        files = sorted((relative_name(path, self.directory), digest) for path, digest in digests.items())
        return {"the command": folders.value_digest(settings), **dict(files)}

    def _portable_env(self, env: Mapping[str, Text]) -> list[tuple[str, str]]:
        return sorted((name, text.text.replace(str(self.directory), ".")) for name, text in env.items())

    def _entries(self, steps: Iterable["_Step"]) -> dict[Path, FileEntry]:
        """List the files that these steps start with, by their paths in the run's folder.

        A file with exactly the name of a result file is left over from a trial run, and is omitted. The exception is a
        file listed under `files` or `templates`, which the solver is meant to read and then overwrite.
        """
        entries = {name: entry for step in steps for name, entry in step.copied.items()} | self._input_files.entries()
        for name in {Path(text.text) for text in self._result_files}.intersection(entries):
            if entries[name].source not in (*self.files, *self.templates):
                del entries[name]
        return entries

    def _input_texts(self) -> list[Text]:
        """List the texts that can pass values to the programs: arguments, environment variables and input files."""
        arguments = [text for step in self._all_steps for text in step.texts]
        files = [text for entry in self._entries(self._all_steps).values() for text in entry.texts(self.directory)]
        return [*arguments, *self._env.values(), *files]

    def stop(self) -> None:
        """End the runs in progress in this process. Each of them raises `KeyboardInterrupt`."""
        self._active_runs.stop()

    def __call__(self, /, **point: Value) -> Any:
        """Run once in a temporary folder, and return the result."""
        return self.execute(point).answer

    def execute(
        self,
        point: Mapping[str, Value],
        *,
        run_id: int = 0,
        parent: StrPath | None = None,
        threads: int | None = None,
        mesh: Collection[str] | None = None,
        stop_file: StrPath | None = None,
        on_step: StepCallback | None = None,
        allow_missing: bool = False,
    ) -> Execution:
        """Make one run.

        Args:
            point: The values of the inputs and fidelities, by name.
            run_id: The run's number, which names its folder.
            parent: The folder in which to create the run's folder. Meshes are kept beside it, in `meshes`. By default
                both are temporary.
            threads: The number of threads that the solver may use, unless the user's environment sets it.
            mesh: The fidelities that define a mesh. By default the whole point does.
            stop_file: A file whose appearance stops the run.
            on_step: A function to call after each step, with its arguments, its seconds and its exit status.
            allow_missing: Whether the run succeeds if only some of `results` can be read. The others are then marked
                as missing in the answer, and the run keeps all its files.

        Returns:
            The result, the run's folder, and the time spent on the mesh.

        Raises:
            SimulatorError: If the run fails.
            KeyboardInterrupt: If the run is stopped.
        """
        runs = None if parent is None else Path(parent).absolute()
        supervisor = Supervisor(self._thread_settings.environment(threads), self.timeout, stop_file, on_step)
        with self._active_runs.track(supervisor):
            values = self._placeholders.values(point, run_id)
            entries = self._entries(self._all_steps)
            if runs and any(entry.source == runs for entry in entries.values()):
                raise ValueError(f"The runs in {runs} would be copied into each other. Keep them outside the case.")
            cached, per_run_files = None, set[Path]()
            if self._mesh_steps:
                cache = runs.parent / "meshes" if runs else Path(tempfile.gettempdir(), self._temporary_meshes)
                fidelities = list(point if mesh is None else mesh)
                cached, per_run_files = self._get_mesh(supervisor, cache, point, values, fidelities)

            folder = folders.new_folder(runs, f"{run_id:04}")
            for name, entry in entries.items():
                entry.write(folder / name, values)
            if cached:
                copy_mesh(cached.folder, folder, skip=per_run_files)
            with _explain_failure("The command", folder):
                outputs = Outputs(folder, self._result_patterns(values))
                last_step_start = self._run_steps(supervisor, self._steps, self._env, folder, values)
                answer = self._read_result(outputs, values, last_step_start, allow_missing)
            if not (self.outputs and any(isinstance(value, Missing) for value in answer.values())):
                folders.delete_matching(folder, [text.fill_glob(values) for text in self._delete])
        if cached:
            return Execution(answer, folder, cached.seconds, cached.waited)
        return Execution(answer, folder, None, 0.0)

    def _result_patterns(self, values: Mapping[str, Value]) -> list[str]:
        """The result files as glob patterns. A label in a name must not lead to a file that runs share."""
        patterns = [text.fill_glob(values) for text in self._result_files]
        for pattern in patterns:
            if not folders.is_inside(os.path.normpath(pattern)):
                raise SimulatorError(f"would have its result in {pattern}, which is outside the run's own folder")
        return patterns

    def _run_steps(
        self,
        supervisor: Supervisor,
        steps: Sequence["_Step"],
        env: Mapping[str, Text],
        folder: Path,
        values: Mapping[str, Value],
    ) -> int:
        """Run the steps and apply `fail_if`. Return the offset in `stdout.log` where the last step's output starts."""
        variables = {name: text.fill(values) for name, text in env.items()}
        last_step_start = supervisor.run([partial(step.fill, values, folder) for step in steps], folder, variables)
        for pattern in self._fail_if:
            line = first_matching_line(pattern, [folder / name for name in LOGS])
            if line is not None:
                raise SimulatorError(f"printed {line!r}, which matches fail_if")
        return last_step_start

    def _read_result(
        self, outputs: Outputs, values: Mapping[str, Value], last_step_start: int, allow_missing: bool
    ) -> Any:
        """Apply `require` to the logs, and read the result from wherever it was said to be."""
        log_names = (*LOGS, *MESH_LOGS) if self._mesh_steps else LOGS
        logs = [outputs.folder / name for name in log_names if (outputs.folder / name).is_file()]
        for pattern in self._require:
            if first_matching_line(pattern, logs) is None:
                raise SimulatorError(f"never printed '{pattern.pattern}', which is required")
        if self.outputs:
            found = self._results.read(outputs, values)
            errors = {name: value for name, value in found.items() if isinstance(value, SimulatorError)}
            if errors and (len(errors) == len(found) or not allow_missing):
                raise next(iter(errors.values()))
            place = f"Its files are in {outputs.folder}"
            return found | {name: Missing(f"The command {error}. {place}") for name, error in errors.items()}
        if self._result_files:
            return read_answer(*outputs.find(self._result_files[0].fill_glob(values))[-1], whole_file=True)
        return read_answer(outputs.folder / LOGS[0], last_step_start, whole_file=False)

    def _get_mesh(
        self,
        supervisor: Supervisor,
        cache: Path,
        point: Mapping[str, Value],
        values: Mapping[str, Value],
        fidelities: Sequence[str],
    ) -> tuple[CachedMesh, set[Path]]:
        """Find the run's mesh in the cache, or make it.

        Returns:
            The mesh, and the input files that it is made without, because they depend on more than `fidelities`.
        """
        for name in fidelities:
            require_choice("fidelity of a mesh", name, point)
        self._check_mesh_steps(point, fidelities)

        def is_shared(texts: Iterable[Text]) -> bool:
            return self._placeholders.dependencies(texts, point) <= set(fidelities)

        all_entries = self._entries(self._mesh_steps)
        entries = {name: entry for name, entry in all_entries.items() if is_shared(entry.texts(self.directory))}
        env = {name: text for name, text in self._env.items() if is_shared([text])}
        omitted = [str(name) for name in all_entries if name not in entries]
        omitted += [name for name in self._env if name not in env]
        note = f" It runs without {', '.join(omitted)}, which depend on more than {', '.join(fidelities)}."

        def make(folder: Path) -> None:
            for name, entry in entries.items():
                entry.write(folder / name, values)
            with _explain_failure("Meshing", folder, note if omitted else ""), keep_only_changes(folder):
                self._run_steps(supervisor, self._mesh_steps, env, folder, values)

        # The folder's name ends in a digest of everything that the mesh is made from.
        texts = [*env.values(), *(text for step in self._mesh_steps for text in step.texts)]
        texts += [text for entry in entries.values() for text in entry.texts(self.directory)]
        used = self._placeholders.used(texts, fidelities).union(fidelities)
        digests = _file_digests(self._mesh_steps, entries.values())
        key = [
            [step.portable for step in self._mesh_steps],
            self._portable_env(env),
            [(name, str(values.get(name))) for name in sorted(used)],
            sorted((name.as_posix(), entry.kind) for name, entry in entries.items()),
            sorted((relative_name(path, self.directory), digest) for path, digest in digests.items()),
            sorted(path.stat().st_mtime_ns for path in digests if path.is_file() and folders.is_digest_sampled(path)),
        ]
        label = re.sub(r"[^\w.=-]", "_", "-".join(f"{name}={point[name]}" for name in fidelities))
        folder = cache / f"{label[:_MAX_MESH_LABEL]}-{folders.value_digest(key)}"
        return get_or_make_mesh(folder, make, supervisor.raise_if_stopped), set(all_entries) - set(entries)


_FIXED = {*inspect.signature(Command).parameters, "outputs"} - {"timeout"}  # assigning to these would have no effect


@dataclass
class _Step:
    """One program with its arguments, and the files that they name.

    Attributes:
        arguments: The program and its arguments, as the user gave them.
        location: What messages call this step, such as "step 2 of steps".
        input_files: The command's case, files and templates.
        result_files: The names or glob patterns of the result files, which are never used in place.
        search_path: The folders to search for the program, in the format of `PATH`.
        texts: The program and its arguments, with paths that are valid in the run's folder.
        portable: The arguments as given, but relative to the command's directory, for use in digests.
        copied: The data files that the arguments name. Each run gets copies, because the solver may write to them.
        in_place: The scripts and other files that the arguments name, which are used where they are.
    """

    arguments: Sequence[str]
    location: str
    input_files: InputFiles
    result_files: Sequence[Text]
    search_path: str | None

    def __post_init__(self) -> None:
        if not self.arguments:
            raise ValueError(f'{self.location} is empty. Name a program, such as ["python", "solve.py", "{{x}}"].')
        self._program = self.arguments[0]
        self._program_copy: Path | None = None  # its path in the run's folder, where its placeholders are filled in
        self.copied: dict[Path, FileEntry] = {}
        self.in_place: list[Path] = []
        self.portable = [argument.replace(f"{self.input_files.directory}{os.sep}", "") for argument in self.arguments]
        self.texts = [self._resolve_program(), *map(self._resolve_argument, self.arguments[1:])]

    def _resolve_program(self) -> Text:
        inputs = self.input_files
        on_path = shutil.which(self._program, path=self.search_path)
        path = inputs.find_in_case(self._program) or inputs.directory / self._program
        if os.path.isfile(path) and (is_executable(path) or not on_path):  # noqa: PTH113 (never raises on odd text)
            if path not in inputs.files:
                self._program_copy = inputs.destination(path)
            if not self._program_copy and str(path) != sys.executable:
                self.in_place.append(path)
            return Text(str(path), self.location, LITERAL)
        if self._program in ("python", "python3") and not on_path:  # a virtual environment that was never activated
            return Text(sys.executable, self.location, LITERAL)
        return Text(self._program, self.location)

    def _resolve_argument(self, argument: str) -> Text:
        inputs = self.input_files
        name = argument.rpartition("=")[2] if argument.startswith("-") else argument
        option = argument.removesuffix(name)  # such as --input=
        path = inputs.directory / name
        is_listed = Path(name) in {Path(file.name) for file in (*inputs.templates, *inputs.files)}
        if is_listed or inputs.find_in_case(name) or not os.path.isfile(path):  # noqa: PTH113 (never raises on odd text)
            return Text(argument, self.location)
        if destination := inputs.destination(path):
            return Text(f"{option}{destination}", self.location, LITERAL)
        is_outside = Path(name).is_absolute() or ".." in Path(name).parts
        is_program = path.suffix.lower() in _SCRIPTS or is_executable(path)
        if not (is_outside or is_program or path.stat().st_size > _MAX_COPIED_BYTES):
            self.copied[Path(name)] = FileEntry(path, "copy")
        elif not any(fnmatch(os.path.normpath(name), os.path.normpath(text.text)) for text in self.result_files):
            self.in_place.append(path)
            return Text(f"{option}{path}", self.location, LITERAL)
        return Text(argument, self.location)

    def require_program(self, is_first: bool) -> None:
        """Refuse a missing program, unless an earlier step may build it or its name contains a placeholder."""
        program = self.texts[0]
        is_relative_path = program.text != Path(program.text).name and not Path(program.text).is_absolute()
        may_be_built = is_relative_path and not is_first
        if not (may_be_built or program.braces() or shutil.which(program.text, path=self.search_path)):
            raise ValueError(
                f"The program {program.text!r} is not found, or not executable. Give its path, and each argument "
                "as a string of its own."
            )

    def fill(self, values: Mapping[str, Value], folder: Path) -> list[str]:
        """Fill in the arguments for one run. A program that an earlier step has built in `folder` takes precedence."""
        arguments = [text.fill(values) for text in self.texts]
        is_listed = self.input_files.directory / self._program in self.input_files.files
        if self._program_copy:
            arguments[0] = str(folder / self._program_copy)
        elif self._program != Path(self._program).name and not is_listed and (folder / self._program).is_file():
            arguments[0] = str(folder / self._program)
        return arguments


def _file_digests(steps: Iterable[_Step], entries: Iterable[FileEntry]) -> dict[Path, str]:
    """Compute the digests of the files that the steps use in place, and of the entries."""
    digests = {path: folders.file_digest(path) for step in steps for path in step.in_place}
    return digests | {entry.source: entry.digest() for entry in entries if entry.kind != "folder"}


@contextmanager
def _explain_failure(subject: str, folder: Path, note: str = "") -> Iterator[None]:
    """Complete a cause such as "exited with status 1" with its subject, the logs' folder and their last lines."""
    try:
        yield
    except SimulatorError as error:
        summary = f"{subject} {error}.{note} Its logs are in {folder}"
        raise SimulatorError("\n".join([summary, *last_log_lines(folder)])) from None


def _strings(name: str, value: object) -> list[str]:
    """Check an argument that must be a list of strings or paths."""
    if not isinstance(value, list | tuple) or not all(isinstance(part, str | os.PathLike) for part in value):
        raise ValueError(f'{name} must be a list of strings, such as ["a", "b"], not {value!r}.')
    return [os.fspath(part) for part in value]


def _patterns(name: str, value: object) -> list[str]:
    """Check an argument that can be None, one string, or a list of strings."""
    if value is None:
        return []
    return [value] if isinstance(value, str) else _strings(name, value)


def _env_value(name: str, value: object) -> Text:
    if not name or "=" in name or isinstance(value, bool) or not isinstance(value, str | int | float | os.PathLike):
        raise ValueError(f"env must give each variable a string or a number, not {name!r} = {value!r}.")
    return Text(str(value), f"env {name}", IN_CASE)
