"""Storing fields as `.npy` files named by a digest of their contents, so that runs on one mesh share coordinates."""

import contextlib
import hashlib
import io
import os
import re
import sys
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from gpy_mufi.files import write_whole
from gpy_mufi.simulators.field import Field

_FOLDER = "fields"
_DIGITS = 32  # hexadecimal, in a digest


def sync_folder(folder: Path) -> None:
    """Flush a folder's entries to the disk. Until then, a new file in it may not survive a power cut."""
    if sys.platform != "win32":
        descriptor = os.open(folder, os.O_RDONLY)
        with contextlib.suppress(OSError):
            os.fsync(descriptor)
        os.close(descriptor)


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:_DIGITS]


def _write(array: np.ndarray, folder: Path) -> str:
    buffer = io.BytesIO()
    np.save(buffer, np.ascontiguousarray(array), allow_pickle=False)
    data = buffer.getvalue()
    path = folder / _FOLDER / f"{_digest(data)}.npy"
    if not (path.is_file() and path.read_bytes() == data):
        path.parent.mkdir(exist_ok=True)
        write_whole(path, data)
        sync_folder(path.parent)
        sync_folder(folder)
    return path.stem


def _read(digest: str, folder: Path) -> np.ndarray:
    path = folder / _FOLDER / f"{digest}.npy"
    data = path.read_bytes() if path.is_file() else b""
    if _digest(data) != digest:
        raise ValueError(f"{path} is missing or damaged. Restore it, or withdraw the run that it belongs to.")
    return np.load(io.BytesIO(data), allow_pickle=False)


class StoredField(Field):
    """A field whose arrays are read when they are first needed. `reference` holds their digests."""

    def __init__(self, reference: Mapping[str, Any], folder: Path) -> None:
        digests = [reference["values"], reference["coordinates"] or reference["values"]]
        if not all(isinstance(digest, str) and re.fullmatch(f"[0-9a-f]{{{_DIGITS}}}", digest) for digest in digests):
            raise ValueError("a field's arrays are not named by digests")
        self.reference = reference
        self.folder = folder
        self.axes = tuple(map(str, reference.get("axes", ())))

    @cached_property
    def values(self) -> np.ndarray:  # type: ignore[override]
        return _read(self.reference["values"], self.folder)

    @cached_property
    def coordinates(self) -> np.ndarray | None:  # type: ignore[override]
        return _read(self.reference["coordinates"], self.folder) if self.reference["coordinates"] else None

    def __repr__(self) -> str:
        return f"Field({_FOLDER}/{self.reference['values']}.npy)"


def is_readable(value: object) -> bool:
    """Whether an output is anything but a stored field whose arrays are lost."""
    try:
        if isinstance(value, StoredField):
            _ = value.values, value.coordinates
    except ValueError:
        return False
    return True


def stored(outputs: Any, folder: Path) -> Any:
    """Write the fields among the outputs to the disk, and return the outputs with digests in place of the fields."""

    def reference(field: Field) -> dict[str, Any]:
        coordinates = None if field.coordinates is None else _write(field.coordinates, folder)
        axes = {"axes": list(field.axes)} if field.axes else {}
        return {"values": _write(field.values, folder), "coordinates": coordinates, **axes}

    if not isinstance(outputs, dict):
        return outputs
    return {name: reference(value) if isinstance(value, Field) else value for name, value in outputs.items()}


def restored(outputs: Any, folder: Path) -> Any:
    """Invert `stored`: return the outputs with fields in place of the digests."""
    if not isinstance(outputs, dict):
        return outputs
    return {name: StoredField(value, folder) if isinstance(value, dict) else value for name, value in outputs.items()}
