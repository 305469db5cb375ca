"""`gpucs selftest`."""

from argparse import Namespace

from gpucs.backend import select
from gpucs.cli.devices import chosen
from gpucs.cli.outcome import FAILED, OK
from gpucs.selftest import report


def run(arguments: Namespace) -> int:
    failures = 0
    for line, passed in report(select(chosen(arguments))):
        print(line, flush=True)
        failures += not passed
    print(f"{failures} check(s) failed" if failures else "all checks passed")
    return FAILED if failures else OK
