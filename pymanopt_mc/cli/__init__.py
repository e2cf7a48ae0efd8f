"""The `pymanopt-mc` command."""

import atexit
import gc
import os
import re
import sys
import warnings
from collections.abc import Sequence

from pymanopt_mc.cli.arguments import PROGRAM, parse

# As a shell reports a program that SIGINT or SIGPIPE ended.
_INTERRUPTED, _BROKEN_PIPE = 130, 141
# The library's messages name its options as Python spells them.
_SPELLINGS = {
    r"\b(implicit|robust|pattern)=True": r"--\1",
    r"\b(robust|pattern)=False": r"--no-\1",
    r"\b(row|column)_features(?=[:,]|$| has | holds )": r"--\1-features",
    r"\b(unit|time)=None": r"--\1 none",
    r"\b(unit|time)=(?=\s|$|[,.;])": r"--\1",
    r"\b(unit|time|ordered)=(?=['\"])": r"--\1 ",
    r"\bordered=False": "--no-ordered",
    r"completion\.outliers": "--outliers FILE",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status: 0, or 2 for bad input."""
    try:
        arguments = parse(sys.argv[1:] if argv is None else argv)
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
    line = " ".join(str(message).splitlines())
    for python, shell in _SPELLINGS.items():
        line = re.sub(python, shell, line)
    print(f"{PROGRAM}: {kind}: {line}", file=sys.stderr)
