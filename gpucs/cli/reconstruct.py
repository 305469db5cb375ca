"""`gpucs reconstruct`: an array of measurements, a stack, or an instrument's own file."""

import sys
from argparse import Namespace

from gpucs.backend import status
from gpucs.cli import flags, memory, model, parts, recording, settings, stack, volume
from gpucs.cli.outcome import say
from gpucs.cli.preview import Preview
from gpucs.cli.solving import Run, first_sound
from gpucs.instruments import Scan

PATIENCE = 2.0  # seconds, before a terminal shows what the command is doing


def run(arguments: Namespace) -> int:
    flags.check_flags(arguments)
    with status.shown(sys.stderr.isatty(), delay=PATIENCE):
        status.report("reading")
        return _scan(arguments) if flags.is_scan(arguments) else _array(arguments)


def _array(arguments: Namespace) -> int:
    data = recording.opened(arguments)
    if arguments.joined:
        return volume.of_array(arguments, data)
    if arguments.stack_axis is not None:
        return stack.of_array(arguments, data)
    if flags.is_store(arguments):
        raise ValueError(
            "A .zarr store holds a stack; say where its slices lie with --stack-axis. "
            "For one volume, pass --joined."
        )
    return _in_turn(arguments, parts.of_array(arguments, data))


def _scan(arguments: Namespace) -> int:
    scan = model.open_scan(arguments)
    for note in scan.notes:
        say(note)
    if arguments.joined:
        return volume.of_scan(arguments, scan)
    if scan.cone and flags.is_store(arguments):
        raise ValueError(
            "A cone beam's slices cannot be solved apart; pass --joined, or write to a .tif."
        )
    if flags.is_store(arguments):
        return stack.of_scan(arguments, scan)
    problems = parts.of_scan(scan)
    if scan.cone:
        problems = parts.of_volume(scan)
    elif scan.joined and len(scan) > 1 and not arguments.preview:
        _, one, _ = first_sound(problems.measure, problems.labels)
        memory.require_room_for_volume(arguments, one, len(scan))
        problems = parts.of_volume(scan)
    elif scan.series and _ties_frames(arguments, scan):
        problems = parts.of_series(scan)
    return _in_turn(arguments, problems)


def _ties_frames(arguments: Namespace, scan: Scan) -> bool:
    """With --lam or --sigma, only a flag changes the objective."""
    assert scan.axes is not None
    if arguments.preview or not settings.joins_frames(arguments):
        return False
    in_space = sum(name in ("x", "y", "z") for name in scan.axes.names)
    has_time_step = len(arguments.spacing or ()) > in_space
    is_asked = has_time_step or arguments.spokes_per_frame or arguments.prior == "low-rank"
    if settings.is_automatic(arguments) or is_asked:
        return True
    steps = ",".join(["0.5", *["1"] * in_space])
    say(
        f"solving its frames apart; a step in time, as in --spacing {steps}, makes them one problem"
    )
    return False


def _in_turn(arguments: Namespace, problems: parts.Parts) -> int:
    return (Preview if arguments.preview else Run)(arguments, problems)()
