"""How a command tells what happened."""

import re
import sys
from collections.abc import Iterable

OK, FAILED, BAD_INPUT, NOT_CONVERGED, NO_DEVICE, INTERRUPTED = 0, 1, 2, 3, 4, 130


def say(message: str) -> None:
    """One line on standard error, which leaves standard output to the result."""
    message = re.sub(r"`([a-z_]+)(?:='?([^`']+)'?)?`", _as_flag, message)
    from gpucs.backend import status  # which --help has no need of

    with status.cleared():
        print("gpucs:", " ".join(message.split()), file=sys.stderr)


def _as_flag(argument: re.Match[str]) -> str:
    """An instrument's `coil_axis='none'` is our --coil-axis none."""
    name, value = argument.groups()
    return "DATA" if name == "data" else f"--{name.replace('_', '-')} {value or ''}".rstrip()


def exit_code(statuses: Iterable[str]) -> int:
    seen = set(statuses)
    if "interrupted" in seen:
        return INTERRUPTED
    return OK if seen <= {"converged"} else NOT_CONVERGED
