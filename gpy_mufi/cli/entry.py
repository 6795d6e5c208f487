"""From a command line to an exit status, with messages in place of tracebacks."""

import os
import signal
import sys
import threading
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from gpy_mufi.cli.arguments import build_parser
from gpy_mufi.cli.remedies import CAMPAIGN_REMEDIES
from gpy_mufi.diagnostics import DiagnosticWarning


def _say(kind: str, message: Any) -> None:
    print(f"gpy-mufi: {kind}: {message}", file=sys.stderr)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    if isinstance(message, DiagnosticWarning) and message.diagnostic is not None:
        message = message.diagnostic.describe(CAMPAIGN_REMEDIES)
    _say("warning", message)


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command. The status is 0, 1 after an error, 2 after bad usage, or 128 plus the signal."""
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
        _say("interrupted", "what has finished is kept. Repeat the command to carry on.")
        return 130
    except BrokenPipeError:  # such as `| head`
        for stream in (sys.stdout, sys.stderr):
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
        return 141 if options.command == "run" else 0  # it may have stopped short of its end
    except Exception as error:
        if os.environ.get("GPY_MUFI_DEBUG"):
            raise
        if isinstance(error, OSError) and error.filename:
            _say("error", f"{error.filename}: {error.strerror}.")
        elif isinstance(error, ValueError | OSError | RuntimeError | ImportError):
            _say("error", error)
        else:
            _say("error", f"{type(error).__name__}: {error}. Set GPY_MUFI_DEBUG=1 to see where this happened.")
        return 1
    return 0
