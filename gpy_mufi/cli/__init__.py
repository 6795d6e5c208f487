"""The `gpy-mufi` command. Nothing heavy is imported until a command needs it."""

from gpy_mufi.cli.entry import main

__all__ = ["main"]
