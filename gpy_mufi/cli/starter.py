"""`gpy-mufi init`."""

import shlex
from argparse import Namespace
from importlib.resources import files

_FILES = ("campaign.toml", "solve.py")


def init(options: Namespace) -> None:
    folder = options.folder
    for name in _FILES:
        if (folder / name).exists():
            raise ValueError(f"{folder / name} exists already, and is left as it is. Choose another folder.")
    folder.mkdir(parents=True, exist_ok=True)
    for name in _FILES:
        (folder / name).write_bytes(files("gpy_mufi.cli").joinpath("template", name).read_bytes())
    command = shlex.join(["gpy-mufi", "run", str(folder / _FILES[0]), "--out", str(folder / "out")])
    print(f"Wrote {folder / _FILES[0]} and {folder / _FILES[1]}. Run them with:\n  {command}")
