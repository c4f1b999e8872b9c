"""The ``staq`` command."""

import sys
import warnings
from collections.abc import Sequence

from pymc_staq.cli.arguments import parse_arguments
from pymc_staq.cli.flags import reworded


def _say(kind: str, message: object) -> None:
    print(f"staq: {kind}: {reworded(' '.join(str(message).split()))}", file=sys.stderr)


def _show_warning(message: Warning | str, category: type[Warning], *_where: object, **_more: object) -> None:
    # A library's notices of its own future are for programmers. Our warnings are plain UserWarnings.
    if not issubclass(category, FutureWarning | DeprecationWarning | PendingDeprecationWarning):
        _say("warning", message if category is UserWarning else f"{category.__name__} from a library: {message}")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. An error is one line on standard error, and the status 2."""
    arguments = parse_arguments(sys.argv[1:] if argv is None else argv)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            from pymc_staq.cli import commands  # After parsing, so that --help imports nothing heavy.

            getattr(commands, arguments.command)(arguments)
    except BrokenPipeError:
        sys.stdout = sys.__stdout__ = None  # type: ignore[misc]  # Or flushing at exit would fail again.
    except (ValueError, OSError, FloatingPointError, MemoryError) as error:
        _say("error", str(error) or "out of memory")
        return 2
    except KeyboardInterrupt:
        _say("error", "interrupted; nothing was written")
        return 130
    return 0
