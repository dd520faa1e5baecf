"""The entry point: errors become one message and an exit code."""

import contextlib
import gc
import io
import os
import signal
import sys
import warnings
from argparse import Namespace
from functools import partial
from types import FrameType
from typing import Any

from symfd_dask.cli import load
from symfd_dask.cli.arguments import parse
from symfd_dask.errors import InputError, RunError
from symfd_dask.measures.detectors import FEATURES

MISTAKE, FAILURE = 2, 1
_COMPILING = "Compiling for this CPU. Only the first run of each kind waits for that, up to a minute."
_ON_STOPPING = dict.fromkeys(FEATURES, "Run the same command again to continue.") | {
    "fit": "The fit is cancelled."
}


def main(arguments: list[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    try:
        options = parse(arguments)
        load("cli.commands")
        from symfd_dask.cli.commands import COMMANDS

        with warnings.catch_warnings(), _telling_of_compiling(options):
            warnings.showwarning = _show_warning
            warnings.filterwarnings("ignore", module="zarr")  # about details of other programs' metadata
            return COMMANDS[options.command](options)
    except InputError as error:
        return _fail(str(error), MISTAKE)
    except RunError as error:
        return _fail(str(error), FAILURE, "What is finished is kept; run the same command again to continue.")
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILURE
    except (OSError, MemoryError) as error:
        return _fail(str(error) or "Out of memory.", FAILURE)


def _telling_of_compiling(options: Namespace) -> contextlib.AbstractContextManager[Any]:
    """For the commands that may wait long for it."""
    if options.command not in (*FEATURES, "demo", "fit") or getattr(options, "quiet", False):
        return contextlib.nullcontext()
    from tqdm import tqdm

    from symfd_dask.compiled import before_compiling

    return before_compiling(partial(tqdm.write, _COMPILING, sys.stderr))


def console() -> None:
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")  # Arrow's own takes 1 GB of `ulimit -v`
    os.environ.setdefault("PYTHONWARNINGS", "ignore:resource_tracker")  # its notice when a local cluster stops
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # a file's name need not fit the terminal's encoding
    advice = _ON_STOPPING.get("".join(sys.argv[1:2]).lower())
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, partial(_stop, advice) if advice else _unwind)
    code = main()
    gc.freeze()  # a last collection would only delay the exit
    sys.exit(code)


def _stop(advice: str, number: int, _: FrameType | None) -> None:
    """End at once: every write is atomic and locks die with the process. JAX may swallow an exception."""
    with contextlib.suppress(OSError):
        os.write(2, f"\nsymfd: stopped. {advice}\n".encode())
    os._exit(128 + number)


def _unwind(number: int, _: FrameType | None) -> None:
    """End another command so that it removes its half-written file."""
    sys.exit(128 + number)


def _fail(message: str, code: int, *advice: str) -> int:
    print(f"symfd: error: {_shown(message)}", *advice, sep="\n", file=sys.stderr)
    return code


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"symfd: warning: {_shown(str(message))}", file=sys.stderr)


def _shown(message: str) -> str:
    from symfd_dask.storage.locations import redact
    from symfd_dask.storage.text import terminal_safe

    return terminal_safe(redact(message))
