"""The ``staq`` command.

`arguments` declares the flags, and `commands` acts on them. `folder`, `predictions` and `forecasts` make what
``staq fit``, ``staq predict`` and ``staq forecast`` write, and `flags` has the words that messages use here.
"""

import gc
import sys
import warnings
from collections.abc import Sequence
from types import ModuleType

from pymc_staq.cli.arguments import ERROR_STATUS, parse_arguments
from pymc_staq.cli.flags import WORDS
from pymc_staq.support.messages import StaqWarning
from pymc_staq.support.spelling import spelling

_INTERRUPTED_STATUS = 130
"""What a shell reports after Ctrl-C: 128 plus the number of SIGINT."""


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status. An error is one line on standard error, and the status 2."""
    arguments = parse_arguments(sys.argv[1:] if argv is None else argv)
    # A console's encoding may lack the Greek letters, or some of the user's labels.
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings(), spelling(WORDS):
            warnings.showwarning = _show_warning
            # This comes after parsing, so that --help imports nothing heavy.
            commands = _import_commands(owns_process=argv is None)
            run_command = getattr(commands, arguments.command)
            run_command(arguments)
    except BrokenPipeError:
        sys.stdout = sys.__stdout__ = None  # type: ignore[misc]  # Or flushing at exit would fail again.
    except (ValueError, OSError, FloatingPointError, MemoryError) as error:
        _report("error", str(error) or "out of memory")
        return ERROR_STATUS
    except KeyboardInterrupt:
        _report("error", "interrupted; nothing was written")
        return _INTERRUPTED_STATUS
    if argv is None:
        gc.freeze()  # The process is about to end, and need not search its memory for garbage first.
    return 0


def _import_commands(owns_process: bool) -> ModuleType:
    """Import the commands. The libraries' objects last as long as the process, so the garbage collector skips them."""
    if owns_process:
        gc.disable()
    from pymc_staq.cli import commands

    if owns_process:
        gc.freeze()
        gc.enable()
    return commands


def _report(kind: str, message: object) -> None:
    """Print an error or a warning as one line on standard error."""
    one_line = " ".join(str(message).split())
    print(f"staq: {kind}: {one_line}", file=sys.stderr)


def _show_warning(message: Warning | str, category: type[Warning], *_where: object, **_more: object) -> None:
    """Stand in for `warnings.showwarning`."""
    # A library's notices of its future are for programmers.
    if issubclass(category, FutureWarning | DeprecationWarning | PendingDeprecationWarning):
        return
    if issubclass(category, StaqWarning):
        _report("warning", message)
    else:
        _report("warning", f"{category.__name__} from a library: {message}")
