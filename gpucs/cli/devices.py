"""`gpucs devices`."""

from argparse import Namespace

from gpucs.backend import cuda, devices, threads
from gpucs.cli.outcome import OK


def chosen(arguments: Namespace) -> str:
    """Files live on no device, so a command takes the best one unless told otherwise."""
    return devices.requested(arguments.device) or "auto"


def run(arguments: Namespace) -> int:
    print(f"cpu     {threads.count()} thread(s): ready", *cuda.describe(), sep="\n")
    return OK
