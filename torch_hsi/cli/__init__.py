"""The ``torch-hsi`` command."""

import argparse
import errno
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn

from .. import __version__
from . import check, demo, denoise, evaluate, export, info, simulate


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"torch-hsi: error: {message}; see '{self.prog} --help'\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="torch-hsi", description="Remove noise, stripes and dead lines from hyperspectral images.")
    parser.add_argument("--version", action="version", version=f"torch-hsi {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for command in (demo, denoise, check, info, simulate, evaluate, export):
        subparser = commands.add_parser(
            command.__name__.rpartition(".")[2], help=command.__doc__, description=command.__doc__
        )
        command.add_arguments(subparser)
        subparser.set_defaults(run=command.run)
    return parser


def _say(kind: str, message: object) -> None:
    print(f"torch-hsi: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


@contextmanager
def _termination_as_interrupt() -> Iterator[None]:
    """Lets a plain ``kill`` clean up as Ctrl-C does."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    earlier = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, earlier)


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    _say("warning", message)


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    try:
        with warnings.catch_warnings(), _termination_as_interrupt():
            warnings.showwarning = _show_warning
            return arguments.run(arguments) or 0
    except KeyboardInterrupt:
        _say("error", "interrupted; no partial output was kept")
        return 130
    except BrokenPipeError:  # as under `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except Exception as error:
        if os.environ.get("TORCH_HSI_TRACEBACK"):
            raise
        _say("error", _explained(error))
        return 1


def _explained(error: Exception) -> str:
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EFBIG, errno.EDQUOT):
        return f"cannot write the output ({error.strerror}); free some space or choose another disk"
    if isinstance(error, ValueError | TypeError | OSError | ImportError):
        return str(error)
    if isinstance(error, MemoryError) or "memory" in str(error).lower():
        return f"out of memory ({error}); pass a lower --max-memory"
    return f"{type(error).__name__}: {error}; set TORCH_HSI_TRACEBACK=1 to see where"
