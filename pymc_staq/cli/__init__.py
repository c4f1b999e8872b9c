"""The ``staq`` command."""

import sys
import warnings
from collections.abc import Sequence

from pymc_staq.cli.arguments import build_parser


def _say(kind: str, message: object) -> None:
    print(f"staq: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. An error is one line on standard error, and the status 2."""
    arguments = build_parser().parse_args(argv)
    from pymc_staq.cli import commands  # After parsing, so that --help imports nothing heavy.

    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_where, **_more: _say("warning", message)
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
