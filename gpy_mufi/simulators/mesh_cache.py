"""A cache of meshes on the disk, so that each is made once and shared by later runs."""

import errno
import os
import shutil
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

from filelock import FileLock, Timeout

from gpy_mufi.simulators.folders import new_folder
from gpy_mufi.simulators.process import LOGS, POLL_SECONDS

MESH_LOGS = tuple(f"mesh-{name}" for name in LOGS)
_LOCKS_UNSUPPORTED = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)


class CachedMesh(NamedTuple):
    """A finished mesh.

    Attributes:
        folder: The files that the mesher made or changed, and its logs.
        seconds: The time taken to make it, or None if another run made it.
        waited: The seconds spent waiting for another run to make it.
    """

    folder: Path
    seconds: float | None
    waited: float


def get_or_make_mesh(folder: Path, make: Callable[[Path], None], raise_if_stopped: Callable[[], None]) -> CachedMesh:
    """Return the mesh in `folder`, and make it first if it is not there.

    The mesh is made in another folder that is then renamed, so `folder` never holds an unfinished mesh.

    Args:
        folder: The mesh's place in the cache.
        make: A function that makes the mesh in the empty folder that it is given.
        raise_if_stopped: A function to call regularly while another run holds the lock.
    """
    if folder.is_dir():
        return CachedMesh(folder, None, 0.0)
    folder.parent.mkdir(parents=True, exist_ok=True)
    requested = time.perf_counter()
    with _locked(folder.with_name(f".{folder.name}.lock"), raise_if_stopped):
        acquired = time.perf_counter()
        if folder.is_dir():
            return CachedMesh(folder, None, acquired - requested)
        draft = new_folder(folder.parent, f"unfinished-{folder.name}")
        make(draft)
        try:
            draft.rename(folder)
        except OSError:
            if not folder.is_dir():
                raise
            shutil.rmtree(draft)
        return CachedMesh(folder, time.perf_counter() - acquired, acquired - requested)


def copy_mesh(mesh: Path, folder: Path, skip: Collection[Path]) -> None:
    """Copy a mesh's files, except those in `skip`, into a run's folder. The solver may change its copies."""
    for parent, _, _ in os.walk(mesh):
        (folder / Path(parent).relative_to(mesh)).mkdir(exist_ok=True)
    for path in _files(mesh):
        name = path.relative_to(mesh)
        if name not in skip:
            (folder / name).unlink(missing_ok=True)
            shutil.copy2(path, folder / name, follow_symlinks=False)


@contextmanager
def _locked(path: Path, raise_if_stopped: Callable[[], None]) -> Iterator[None]:
    """Hold a file lock, which the system releases if this process dies.

    On a file system without locks, go on without one. A mesh may then be made twice, but it is still complete.
    """
    with ExitStack() as stack:
        while True:
            try:
                stack.enter_context(FileLock(path, timeout=POLL_SECONDS))
            except Timeout:
                raise_if_stopped()
                continue
            except NotImplementedError:
                pass
            except OSError as error:
                if error.errno not in _LOCKS_UNSUPPORTED:
                    raise
            break
        yield


@contextmanager
def keep_only_changes(folder: Path) -> Iterator[None]:
    """If the block succeeds, delete the files that it neither made nor changed, and rename the logs to `MESH_LOGS`."""
    for path in _files(folder):
        if not path.is_symlink():  # backdated, so that a change shows even if the file system counts whole seconds
            os.utime(path, (path.stat().st_atime, path.stat().st_mtime - 2))
    before = {path: _file_state(path) for path in _files(folder)}
    yield
    for path in _files(folder):
        if before.get(path) == _file_state(path):
            path.unlink()
    for name, new_name in zip(LOGS, MESH_LOGS, strict=True):
        (folder / name).replace(folder / new_name)


def _files(folder: Path) -> list[Path]:
    """List the files and links at any depth, without following links."""
    return [path for path in folder.rglob("*") if path.is_symlink() or not path.is_dir()]


def _file_state(path: Path) -> tuple[int, ...]:
    status = path.lstat()
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_mode
