"""A run's folder: the files that it starts with, their digests, and the files that the run writes."""

import glob
import hashlib
import math
import os
import re
import shutil
import stat
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath
from typing import Literal, NamedTuple

from gpy_mufi.simulators.placeholders import IN_CASE, IN_TEMPLATE, Text, Value
from gpy_mufi.simulators.results import SimulatorError

_MAX_FILLED_BYTES = 10_000_000  # a larger file in a case is a mesh or data, and searching it would slow every run
_DIGEST_SAMPLES, _SAMPLE_BYTES = 512, 1 << 16  # a digest reads 32 MiB at most, which takes well under a second
_CHUNK_BYTES = 1 << 20  # hashed at a time
_JOURNAL = "journal.jsonl"  # marks a campaign's folder, which is not part of a case even if it lies inside one
_UTF16_MARKS = {b"\xff\xfe": "utf-16-le", b"\xfe\xff": "utf-16-be"}
_NUMBER = re.compile(r"\d+(?:\.\d+)?(?:e[-+]?\d+)?")
_STEP_AND_RANK = re.compile(r"(?<!\d)(?:0\d{3,}|\d{4,}(?=\.\d{4}))\.(\d+)")  # as deal.II writes them: 00012.0003
# What stands before the number of a process; and what may, if the numbers count up from 0 or 1.
_PROCESS = re.compile(r"(?<![a-z])(?:proc(?:ess(?:or)?)?|rank|cpu|pid|mpi|piece|partition)[-_.]?$", re.IGNORECASE)
_PERHAPS_PROCESS = re.compile(r"(?:(?<![a-z])(?:part|domain)[-_.]?|[-_.]p)$", re.IGNORECASE)


class FileEntry(NamedTuple):
    """A file, folder or symbolic link to put in a run's folder.

    Attributes:
        source: The original.
        kind: How it is put there. A `copy` is unchanged, and a `template` has its placeholders filled in. A `case` file
            has them filled in if it is a text of moderate size.
        link: The target of a link, as a relative path.
    """

    source: Path
    kind: Literal["folder", "link", "copy", "case", "template"]
    link: str = ""

    def _template_bytes(self) -> bytes | None:
        """Read the file, or return None if no placeholders are filled in here."""
        if self.kind == "template":
            return self.source.read_bytes()
        if self.kind != "case" or self.source.stat().st_size > _MAX_FILLED_BYTES:
            return None
        data = self.source.read_bytes()
        with suppress(UnicodeDecodeError):
            if b"{" in data and "\0" not in data.decode(*_codec(data)):
                return data
        return None

    def _text(self, data: bytes, location: str) -> Text:
        return Text(data.decode(*_codec(data)), location, IN_CASE if self.kind == "case" else IN_TEMPLATE)

    def texts(self, directory: Path) -> list[Text]:
        """Return the file's text in a list, which is empty if no placeholders are filled in here."""
        data = self._template_bytes()
        return [] if data is None else [self._text(data, relative_name(self.source, directory))]

    def digest(self) -> str:
        return value_digest(self.link) if self.kind == "link" else file_digest(self.source)

    def write(self, target: Path, values: Mapping[str, Value]) -> None:
        """Create the entry at `target`. A text keeps its encoding and its line endings."""
        if self.kind == "folder":
            target.mkdir(parents=True, exist_ok=True)
            return
        target.parent.mkdir(parents=True, exist_ok=True)
        target.unlink(missing_ok=True)
        if self.kind == "link":
            target.symlink_to(self.link, self.source.is_dir())
            return
        data = self._template_bytes()
        if data is None:
            shutil.copy2(self.source, target)
        else:
            target.write_bytes(self._text(data, self.source.name).fill(values).encode(*_codec(data)))
        target.chmod(stat.S_IMODE(self.source.stat().st_mode) | stat.S_IWUSR)  # the solver may change its copy


def _codec(data: bytes) -> tuple[str, str]:
    """Choose an encoding and an error handler with which decoding and encoding gives back the same bytes."""
    if data[:2] in _UTF16_MARKS:
        return _UTF16_MARKS[data[:2]], "surrogatepass"
    return "utf-8", "surrogateescape"


@dataclass
class InputFiles:
    """The arguments of a `Command` that name its input files, as absolute paths."""

    directory: Path
    case: Path | None
    files: Sequence[Path]
    templates: Sequence[Path]

    def __post_init__(self) -> None:
        if self.case and not self.case.is_dir():
            raise ValueError(f"There is no folder {self.case}. Correct case, or list single files under templates.")
        for path in (*self.templates, *self.files):
            if not path.exists() or (path in self.templates and path.is_dir()):
                raise ValueError(f"There is no file {path}. Correct its name under templates or files.")
        by_name: dict[str, Path] = {}
        for path in self.templates:
            if by_name.setdefault(path.name, path) != path:
                raise ValueError(
                    f"The templates {by_name[path.name]} and {path} would both be copied to {path.name}. Rename one, "
                    "or give their folder as case, which keeps paths."
                )

    def entries(self) -> dict[Path, FileEntry]:
        """List what is on the disk at this moment, by its path in the run's folder."""
        entries = dict(_walk(self.case, "case")) if self.case else {}
        for path in self.files:
            entries[Path(path.name)] = FileEntry(path, "folder" if path.is_dir() else "copy")
            if path.is_dir():
                entries.update((path.name / name, entry) for name, entry in _walk(path, "copy"))
        return entries | {Path(path.name): FileEntry(path, "template") for path in self.templates}

    def destination(self, path: Path) -> Path | None:
        """Return the path in the run's folder that a file is copied to, or None if it is not one of these files."""
        if path in (*self.templates, *self.files):
            return Path(path.name)
        if self.case and path.is_relative_to(self.case) and ".." not in path.relative_to(self.case).parts:
            return path.relative_to(self.case)
        return None

    def find_in_case(self, name: str) -> Path | None:
        """Return the file in the case that has this relative name, if there is one."""
        if self.case is None or Path(name).is_absolute() or ".." in Path(name).parts:
            return None
        return self.case / name if os.path.isfile(self.case / name) else None  # noqa: PTH113 (never raises on odd text)


def _walk(root: Path, kind: Literal["copy", "case"], visited: Sequence[Path] = ()) -> Iterator[tuple[Path, FileEntry]]:
    """Yield everything in a folder, with its relative path.

    A link to a place inside the folder stays a link. The target of any other link is copied, so that no run can change
    it. `visited` holds the folders whose links led here, to detect cycles.
    """
    real_root = root.resolve()
    if any(folder.is_relative_to(real_root) for folder in visited):
        raise ValueError(f"The link {root} leads to a folder that holds it, so it cannot be copied. Remove it.")

    def visit(folder: Path) -> Iterator[tuple[Path, FileEntry]]:
        for path in sorted(folder.iterdir()):
            name = path.relative_to(root)
            real = Path(os.path.realpath(path))
            if path.is_symlink() and real.is_relative_to(real_root):
                yield name, FileEntry(path, "link", os.path.relpath(real, real_root / name.parent))
            elif path.is_file():
                yield name, FileEntry(path, kind)
            elif not path.exists():
                raise ValueError(f"The link {path} leads to {real}, which is not there. Correct it or remove it.")
            elif path.is_dir() and not (kind == "case" and (path / _JOURNAL).exists()):
                yield name, FileEntry(path, "folder")
                if path.is_symlink():
                    yield from ((name / inner, entry) for inner, entry in _walk(path, kind, [*visited, real_root]))
                else:
                    yield from visit(path)

    return visit(root)


def relative_name(path: Path, directory: Path) -> str:
    """Name a path relative to `directory` if it is inside, and with forward slashes."""
    return (path.relative_to(directory) if path.is_relative_to(directory) else path).as_posix()


def is_digest_sampled(path: Path) -> bool:
    """Whether the file is so large that `file_digest` can overlook a small edit that keeps its length."""
    return path.stat().st_size > _DIGEST_SAMPLES * _SAMPLE_BYTES


def file_digest(path: Path) -> str:
    """Hash a file's contents. For a huge file, hash only its length and evenly spaced samples."""
    if not path.is_file():
        return "missing"
    size = path.stat().st_size
    hasher = hashlib.sha256(str(size).encode())
    with path.open("rb") as file:
        if is_digest_sampled(path):
            for index in range(_DIGEST_SAMPLES):
                file.seek(index * (size - _SAMPLE_BYTES) // (_DIGEST_SAMPLES - 1))
                hasher.update(file.read(_SAMPLE_BYTES))
        else:
            hasher.update(file.read())
    return hasher.hexdigest()[:16]


def value_digest(value: object) -> str:
    """Hash the `repr` of plain data."""
    return hashlib.sha256(ascii(value).encode()).hexdigest()[:16]


def new_folder(parent: Path | None, name: str) -> Path:
    """Create an empty folder. A repeated run gets `name-2` and so on, so that no old file is taken for its result."""
    if parent is None:
        return Path(tempfile.mkdtemp(prefix=f"gpy-mufi-run-{name}-"))
    parent.mkdir(parents=True, exist_ok=True)
    folder, attempt = parent / name, 1
    while True:
        try:
            folder.mkdir()
            return folder
        except FileExistsError:
            attempt += 1
            folder = parent / f"{name}-{attempt}"


def is_inside(name: object) -> bool:
    """Whether a file name or a glob pattern cannot lead out of the run's folder."""
    path = PureWindowsPath(name if isinstance(name, str) else "")  # this class knows both kinds of slash
    return bool(path.parts) and not path.anchor and ".." not in path.parts


def require_inside(option: str, name: object) -> None:
    if not is_inside(name):
        raise ValueError(f"{option} must name a file inside the run's own folder, not {name!r}.")


def _matching(folder: Path, pattern: str) -> list[Path]:
    """List the paths that match a name or a glob pattern, in which `**` stands for folders at any depth."""
    name = re.sub(r"\[([*?[])\]", r"\1", pattern)  # this undoes `glob.escape`
    if (folder / name).exists():
        return [folder / name]
    return sorted(folder / name for name in glob.glob(pattern, root_dir=folder, recursive=True))  # noqa: PTH207 (** takes files)


def delete_matching(folder: Path, patterns: Iterable[str]) -> None:
    """Remove the files and folders that match, but never the target of a link."""
    for path in [path for pattern in patterns for path in _matching(folder, pattern)]:
        if path == folder or path.name == ".." or not path.parent.resolve().is_relative_to(folder.resolve()):
            continue
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path, ignore_errors=True)
        elif path.is_symlink() or path.exists():
            path.unlink()


class Written(NamedTuple):
    """A file that a run wrote. `start` is the offset of the run's first byte: 0, unless the run only appended."""

    path: Path
    start: int = 0


class Outputs:
    """Tells the result files that a run wrote from files that were in its folder already.

    Create it before the run. It compares contents and not dates, because a solver may touch a file and then fail.
    """

    def __init__(self, folder: Path, patterns: Iterable[str]) -> None:
        self.folder = folder
        files = [path for pattern in patterns for path in _matching(folder, pattern) if path.is_file()]
        self._before = {path: (path.stat().st_size, *_hash_prefix(path, path.stat().st_size)) for path in files}

    def _written_part(self, path: Path) -> Written | None:
        old_size, old_digest, ended_line = self._before.get(path, (0, b"", False))
        if not old_size or _hash_prefix(path, old_size)[0] != old_digest:
            return Written(path)
        if path.stat().st_size == old_size:
            return None
        return Written(path, old_size if ended_line else 0)

    def find(self, pattern: str) -> list[Written]:
        """Find the matching files that the run wrote. They may differ only in time, and the latest comes last."""
        files = [path for path in _matching(self.folder, pattern) if path.is_file()]
        parts = filter(None, map(self._written_part, files))
        written = {relative_name(part.path, self.folder): part for part in parts}
        if files and not written:
            raise SimulatorError(
                f"wrote no file {pattern}: {files[0].relative_to(self.folder)} is unchanged since it was copied in. "
                "If it is left from a trial run, delete the original"
            )
        if not written:
            raise SimulatorError(f"wrote no file {pattern}")
        if len({_NUMBER.sub("0", name) for name in written}) > 1:
            raise SimulatorError(f"wrote several files {pattern}: {', '.join(list(written)[:5])}. Narrow that to one")
        if _are_pieces(list(written)):
            raise SimulatorError(
                f"wrote a file {pattern} for each process: {', '.join(list(written)[:5])}. Name the file that joins "
                "them, such as a .pvtu or case.foam, or join them in a step"
            )
        return [written[name] for name in sorted(written, key=_numbers_in)]


def _numbers_in(name: str) -> list[float]:
    return [float(number) for number in _NUMBER.findall(name)]


def _are_pieces(names: Sequence[str]) -> bool:
    """Whether a number in the names is a process's, by the text before it, or as it starts again for each time."""

    def counts_up(numbers: set[float]) -> bool:
        return len(numbers) > 1 and numbers in (set(range(len(numbers))), set(range(1, len(numbers) + 1)))

    counters = [set(column) for column in zip(*map(_numbers_in, names), strict=True)]
    varying = [counter for counter in counters if len(counter) > 1]
    is_grid = len(varying) > 1 and math.prod(map(len, varying)) == len(names)
    labelled = [(text, c) for text, c in zip(_NUMBER.split(names[0]), counters, strict=False) if len(c) > 1]
    return (
        any(_PROCESS.search(text) or (_PERHAPS_PROCESS.search(text) and counts_up(c)) for text, c in labelled)
        or counts_up({float(match[1]) for match in map(_STEP_AND_RANK.search, names) if match})
        or (is_grid and any(counts_up(counter) and 0 in counter for counter in varying))
    )


def _hash_prefix(path: Path, length: int) -> tuple[bytes, bool]:
    """Return the digest of a file's first `length` bytes, and whether they end with a line break."""
    hasher = hashlib.sha256()
    chunk = b""
    with path.open("rb") as file:
        while file.tell() < length and (chunk := file.read(min(_CHUNK_BYTES, length - file.tell()))):
            hasher.update(chunk)
    return hasher.digest(), chunk.rstrip(b"\0").endswith(b"\n")
