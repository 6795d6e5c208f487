"""The model file: a zip of one JSON description and plain arrays. Nothing in it is pickled."""

import io
import json
import os
import zipfile
from importlib import import_module
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, Self

import numpy as np
import torch
from torch import Tensor

from gpy_mufi.files import write_whole

if TYPE_CHECKING:
    from gpy_mufi.fields.model import FieldModel
    from gpy_mufi.models.mufigp import MuFiGP
    from gpy_mufi.models.outputs import OutputList, SurrogateList
    from gpy_mufi.models.surrogate import Surrogate

FORMAT = 2
_DESCRIPTION = "model.json"
# The only classes that a file may name, and their modules.
_MODELS = {
    "MuFiGP": "gpy_mufi.models.mufigp",
    "Surrogate": "gpy_mufi.models.surrogate",
    "SurrogateList": "gpy_mufi.models.outputs",
    "OutputList": "gpy_mufi.models.outputs",
    "FieldModel": "gpy_mufi.fields.model",
}
_CHECKED_POINTS = 4
_AGREEMENT = 1e-3  # in standard deviations, between a model and the copy that is read back


class _NewerFormatError(Exception):
    pass


class Saveable:
    """A model with `save`. A subclass gives `description` and `from_description`."""

    def description(self) -> dict[str, Any]:
        """The model as plain data and tensors, with the name of its class under `class`."""
        raise NotImplementedError

    @classmethod
    def from_description(cls, description: dict[str, Any]) -> Self:
        """The inverse of `description`."""
        raise NotImplementedError

    @staticmethod
    def rebuilt(description: dict[str, Any]) -> Any:
        """`from_description` of whichever class a description names."""
        name = description["class"]
        return getattr(import_module(_MODELS[name]), name).from_description(description)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the runs, the settings and the fit to one file without pickle, which `load_model` reads."""
        try:
            data = _pack(self.description())
            _require_same_predictions(self, self.rebuilt(_unpack(io.BytesIO(data))))
        except (TypeError, KeyError, RuntimeError) as error:
            raise ValueError(
                f"This model cannot be written without pickle: {error}. Save its state_dict, and load that into a "
                "model that is built the same way."
            ) from None
        write_whole(path, data)


def load_model(path: str | os.PathLike[str]) -> "MuFiGP | Surrogate | SurrogateList | FieldModel | OutputList":
    """Read a model that `model.save` wrote. Nothing in the file is unpickled or run.

    Args:
        path: The model file.

    Returns:
        A model of the class that was saved, on the CPU and in evaluation mode.

    Example:
        >>> from gpy_mufi import fit_surrogate, load_model
        >>> model = fit_surrogate([[0.4], [0.2], [0.1], [0.05]], [1.16, 1.04, 1.01, 1.0025])
        >>> model.save("study.mufi")
        >>> round(float(load_model("study.mufi").predict().mean), 3)
        1.0
    """
    with Path(path).open("rb") as file:
        try:
            return Saveable.rebuilt(_unpack(file))
        except _NewerFormatError as error:
            raise ValueError(
                f"{path} has the newer format {error}, and this version reads up to {FORMAT}. Upgrade gpy-mufi."
            ) from None
        except Exception as error:
            raise ValueError(
                f"{path} is damaged, or was not written by model.save ({error}). "
                "A file from torch.save needs torch.load."
            ) from None


def _pack(description: dict[str, Any]) -> bytes:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:

        def store(tensor: Tensor) -> dict[str, str]:
            name = f"{len(archive.namelist())}.npy"
            with archive.open(name, "w", force_zip64=True) as file:
                np.save(file, tensor.detach().cpu().numpy(), allow_pickle=False)
            return {"$array": name}

        archive.writestr(_DESCRIPTION, json.dumps({"format": FORMAT, "model": description}, default=store))
    return buffer.getvalue()


def _unpack(file: IO[bytes]) -> dict[str, Any]:
    with zipfile.ZipFile(file) as archive:
        if any(entry.compress_type != zipfile.ZIP_STORED for entry in archive.infolist()):
            raise zipfile.BadZipFile("it has been compressed")  # so that a small file cannot ask for endless memory

        def fetch(entry: dict[str, Any]) -> Any:
            if "$array" not in entry:
                return entry
            return torch.from_numpy(np.load(io.BytesIO(archive.read(entry["$array"])), allow_pickle=False))

        text = archive.read(_DESCRIPTION)
        version = json.loads(text)["format"]
        if version > FORMAT:
            raise _NewerFormatError(version)
        return json.loads(text, object_hook=fetch)["model"]


@torch.no_grad()
def _require_same_predictions(model: Any, copy: Any) -> None:
    """Find out now, and not when the model is gone, whether it has a part that a file cannot hold."""
    x = model.domain.sample(_CHECKED_POINTS)
    mean, std = (part.cpu() for part in model.predict(x))
    copied_mean, copied_std = copy.predict(x.cpu())
    differences = torch.stack([copied_mean - mean, copied_std - std]).abs()
    if not (differences <= _AGREEMENT * std + 1e-9 * mean.abs()).all():
        raise RuntimeError("a copy that is read back predicts differently")
