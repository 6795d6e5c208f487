"""Runs a command, and turns its warnings and exceptions into messages and an exit status."""

import os
import signal
import sys
import threading
import warnings
from collections.abc import Sequence
from importlib import import_module

from gpy_mufi.cli.arguments import build_parser
from gpy_mufi.cli.remedies import CAMPAIGN_REMEDIES
from gpy_mufi.diagnostics import DiagnosticWarning


def _print_message(kind: str, message: object) -> None:
    print(f"gpy-mufi: {kind}: {message}", file=sys.stderr)


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    if isinstance(message, DiagnosticWarning) and message.diagnostic is not None:
        message = message.diagnostic.describe(CAMPAIGN_REMEDIES)
    _print_message("warning", message)


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status: 0, 1 after an error, 2 after bad usage, or 128 plus a signal."""
    parser = build_parser()
    options, rest = parser.parse_known_args(argv)
    if rest and (options.command != "tell" or any(word.startswith("--") for word in rest)):
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    if rest:  # argparse loses a result that follows a flag
        options.result += rest
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, signal.default_int_handler)  # how schedulers and containers ask for a stop
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            getattr(import_module(f"gpy_mufi.cli.{options.module}"), options.command)(options)
        sys.stdout.flush()
    except KeyboardInterrupt:
        _print_message("interrupted", "finished runs are kept. Repeat the command to resume.")
        return 130
    except BrokenPipeError:  # such as `| head`
        for stream in (sys.stdout, sys.stderr):
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
        return 141 if options.command == "run" else 0  # 128 + SIGPIPE, as a campaign may not have finished
    except Exception as error:
        if os.environ.get("GPY_MUFI_DEBUG"):
            raise
        if isinstance(error, OSError) and error.filename:
            _print_message("error", f"{error.filename}: {error.strerror}.")
        elif isinstance(error, ValueError | OSError | RuntimeError | ImportError):
            _print_message("error", error)
        else:
            _print_message(
                "error", f"{type(error).__name__}: {error}. Set GPY_MUFI_DEBUG=1 to see where this happened."
            )
        return 1
    return 0
