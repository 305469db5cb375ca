"""`gpucs reconstruct`: an array of measurements, a stack, or an instrument's own file."""

from argparse import Namespace

from gpucs.cli import flags, memory, model, parts, recording, stack
from gpucs.cli.outcome import say
from gpucs.cli.preview import Preview
from gpucs.cli.solving import Run, first_sound


def run(arguments: Namespace) -> int:
    flags.check_flags(arguments)
    if flags.is_scan(arguments):
        return _scan(arguments)
    data = recording.opened(arguments)
    if arguments.stack_axis is not None:
        return stack.of_array(arguments, data)
    if flags.is_store(arguments):
        raise ValueError("A .zarr store holds a stack; say where its slices lie with --stack-axis.")
    return _in_turn(arguments, parts.of_array(arguments, data))


def _scan(arguments: Namespace) -> int:
    scan = model.open_scan(arguments)
    for note in scan.notes:
        say(note)
    if flags.is_store(arguments):
        return stack.of_scan(arguments, scan)
    problems = parts.of_scan(scan)
    if scan.joined and len(scan) > 1 and not arguments.preview:
        _, one, _ = first_sound(problems.measure, problems.labels)
        memory.require_room_for_volume(arguments, one, len(scan))
        problems = parts.of_volume(scan)
    return _in_turn(arguments, problems)


def _in_turn(arguments: Namespace, problems: parts.Parts) -> int:
    return (Preview if arguments.preview else Run)(arguments, problems)()
