"""The ``lightning-mirror`` command. Nothing heavy is imported until the arguments are read."""

from __future__ import annotations

import sys
from collections.abc import Sequence

from .arguments import parser

MISTAKES = (ValueError, TypeError, OSError, RuntimeError, MemoryError)


def main(argv: Sequence[str] | None = None) -> int:
    """Exit with 0, also for an empty selection; 2 after a mistake; 130 after an interrupt."""
    words = list(sys.argv[1:] if argv is None else argv)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        if words[:1] == ["fit"] and not {"-h", "--help"} & set(words):
            from .fit import fit

            fit(words[1:])
        else:
            options = vars(parser().parse_args(words))
            from .select import select

            select(options, words)
    except BrokenPipeError:
        return 0
    except MISTAKES as error:
        if "--traceback" in words:
            raise
        message = " ".join(str(error).split()) or type(error).__name__
        print(f"lightning-mirror: error: {message}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    return 0
