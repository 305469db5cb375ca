"""The keywords that every call takes, and their description, which each docstring gains."""

import textwrap
from collections.abc import Callable
from typing import Any, TypedDict, TypeVar

from gpucs.result import Result

Function = TypeVar("Function", bound=Callable[..., Any])


class Limited(TypedDict, total=False):
    method: Any
    tol: float | None
    max_iter: int | None
    max_time: float | None
    device: str | None
    dtype: Any
    callback: Callable[[Result], Any] | None
    progress: bool


class Options(Limited, total=False):
    x0: Any


COMMON = """\
method : str or method, default "auto"
    The algorithm: a name, or a dataclass from `gpucs.methods`.
tol : float, optional
    The `gap` at which to stop.
max_iter : int, optional
    The most iterations.
max_time : float, optional
    The most seconds. Compiling does not count.
device : str, optional
    "cpu", "cuda", "cuda:N" or "auto". By default, that of `set_device`, or else of the inputs.
dtype : dtype, optional
    The answer's precision. By default, that of the input.
callback : callable, optional
    It gets a `Result` with the best point at each check of the gap. A true value stops the run.
progress : bool, default False
    Whether to show the stage, the gap and the time left on standard error.
"""
START = """\
x0 : array, optional
    The point to start from, flat or in the shape of x.
"""


def with_options(*more: str) -> Callable[[Function], Function]:
    """List the common options, and any `more`, in a call's docstring, ahead of what it returns."""

    def documented(call: Function) -> Function:
        start, title, rest = (call.__doc__ or "").partition("Returns\n")
        indent = start[len(start.rstrip(" ")) :]
        section = "Other Parameters\n----------------\n" + "".join([COMMON, *more])
        call.__doc__ = f"{start}{textwrap.indent(section, indent).lstrip()}\n{indent}{title}{rest}"
        return call

    return documented
