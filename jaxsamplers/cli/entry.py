"""`main`: whatever goes wrong becomes one line and an exit status."""

import io
import os
import sys
from collections.abc import Sequence

from jaxsamplers.base.errors import SamplingError
from jaxsamplers.cli import arguments, models

_NO_ANSWER, _MISTAKE, _INTERRUPTED, _CLOSED_PIPE = 1, 2, 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, by default on `sys.argv`, and return its exit status."""
    options = arguments.parse(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # parameters have Greek names, and logs may be ASCII
    try:
        if options.command == "race":
            from jaxsamplers.cli.race.command import race

            race(options)
        else:
            from jaxsamplers.cli import commands

            getattr(commands, "list_examples" if options.command == "list" else options.command)(options)
        sys.stdout.flush()
    except KeyboardInterrupt:
        path = getattr(options, "checkpoint", None)
        hint = f": the same command resumes from {path}" if path and os.path.exists(path) else ""
        print(f"jaxsamplers: interrupted{hint}", file=sys.stderr)
        return _INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python complains as it exits
        return _CLOSED_PIPE
    except Exception as error:
        if options.traceback:
            raise
        print(f"jaxsamplers: error: {models.one_line(error, getattr(options, 'target', ''))}", file=sys.stderr)
        return _NO_ANSWER if isinstance(error, SamplingError) else _MISTAKE
    return 0
