"""The command line."""

import gc
import importlib
import sys
import warnings
from collections.abc import Sequence

from gpucs.cli.arguments import parse
from gpucs.cli.outcome import BAD_INPUT, INTERRUPTED, NO_DEVICE, say
from gpucs.errors import DeviceError

SELDOM = 200_000  # new objects, between the collector's runs


def program() -> int:
    """`main`, for a process that does nothing else.

    The libraries make a million objects that last until the end. The collector would search them
    again and again while they load, and once more on the way out.
    """
    gc.set_threshold(SELDOM)
    try:
        return main()
    finally:
        gc.freeze()


def main(argv: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):  # a console may have no λ
        getattr(stream, "reconfigure", lambda errors: None)(errors="replace")
    arguments = parse(sys.argv[1:] if argv is None else argv)
    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
        try:
            return int(importlib.import_module(f"gpucs.cli.{arguments.command}").run(arguments))
        except KeyboardInterrupt:
            say("interrupted")
            return INTERRUPTED
        except (DeviceError, MemoryError) as error:
            say(f"error: {str(error) or 'out of memory'}")
            return NO_DEVICE
        except (ValueError, TypeError, OSError, ImportError) as error:
            say(f"error: {error}")
            return BAD_INPUT
