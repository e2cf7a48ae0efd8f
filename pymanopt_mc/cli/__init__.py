"""The `pymanopt-mc` command."""

import atexit
import gc
import os
import sys
import warnings
from collections.abc import Sequence

from pymanopt_mc.cli.arguments import PROGRAM, make_parser

# As a shell reports a program that SIGINT or SIGPIPE ended.
_INTERRUPTED, _BROKEN_PIPE = 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status: 0, or 2 for bad input."""
    try:
        arguments = make_parser().parse_args(argv)
        # A process that is ours need not search its modules for garbage: as they load, or at exit.
        if argv is None:
            gc.disable()
        # Imported only now, so that help and mistakes do not wait for pandas.
        from pymanopt_mc.cli.commands import COMMANDS

        if argv is None:
            gc.freeze()
            gc.enable()
            atexit.register(gc.freeze)
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda message, *_, **__: _report("warning", message)
            COMMANDS[arguments.command](arguments)
        sys.stdout.flush()
    except SystemExit as stop:  # from argparse, after help or the version
        return int(stop.code or 0)
    except KeyboardInterrupt:
        _report("error", "interrupted")
        return _INTERRUPTED
    except BrokenPipeError:
        # Python flushes standard output once more as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _BROKEN_PIPE
    except OSError as error:
        _report("error", f"{error.filename}: {error.strerror}" if error.filename else error)
        return 2
    except (ValueError, ImportError, MemoryError) as error:
        _report("error", str(error) or "out of memory")
        return 2
    return 0


def _report(kind: str, message: object) -> None:
    print(f"{PROGRAM}: {kind}: {' '.join(str(message).splitlines())}", file=sys.stderr)
