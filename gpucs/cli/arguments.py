"""The commands and their flags. Nothing heavy is imported, so that --help is instant."""

import argparse
import re
from collections.abc import Sequence
from typing import NoReturn

import gpucs
from gpucs.cli.outcome import BAD_INPUT, say

EXIT_CODES = (
    "exit codes: 0 converged; 2 bad input; 3 not converged or a slice failed, the best image is "
    "saved; 4 no such device, or out of memory; 130 Ctrl-C, the best image is saved"
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        if re.fullmatch(r"unrecognized arguments: [^-].*\.tiff?", message, re.IGNORECASE):
            message = "DATA is several files; name their folder, or put the pattern in quotes"
        say(f"error: {message}. See {self.prog} --help.")
        self.exit(BAD_INPUT)


def _shape(text: str) -> tuple[int, ...]:
    if not re.fullmatch(r"[1-9]\d*([xX×,][1-9]\d*)*", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a shape like 64x64")
    return tuple(map(int, re.findall(r"\d+", text)))


def _number_or_auto(text: str) -> float | str:
    try:
        return text if text == "auto" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a number nor 'auto'") from None


def _spacing(text: str) -> tuple[float, ...]:
    try:
        return tuple(map(float, re.split("[xX×,]", text)))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of numbers like 3,1,1") from None


def _coil_axis(text: str) -> int | str:
    if not re.fullmatch(r"none|-?\d+", text):
        raise argparse.ArgumentTypeError(f"{text!r} is neither an axis nor 'none'")
    return text if text == "none" else int(text)


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """argparse would take the range in `--angles -90:90` for a flag."""
    words = list(argv)
    for k in range(len(words) - 1, 0, -1):
        if words[k - 1] == "--angles" and re.match(r"-[\d.]", words[k]):
            words[k - 1 : k + 1] = [f"--angles={words[k]}"]
    return parser().parse_args(words)


def parser() -> argparse.ArgumentParser:
    top = _Parser(prog="gpucs", description=gpucs.__doc__, allow_abbrev=False)
    top.add_argument("--version", action="version", version=gpucs.__version__)
    commands = top.add_subparsers(dest="command", required=True)

    def command(name: str, purpose: str, epilog: str | None = None) -> argparse.ArgumentParser:
        sub = commands.add_parser(
            name, help=purpose, description=purpose, epilog=epilog, allow_abbrev=False
        )
        if name != "devices":
            sub.add_argument(
                "--device", metavar="D", help="cpu, cuda, cuda:N or auto (the default)"
            )
        return sub

    demo = command("demo", "reconstruct a phantom from 25 percent of its DCT")
    demo.add_argument("--size", type=int, default=512, metavar="N", help="pixels a side (512)")
    demo.add_argument("-o", "--output", default="demo.png", metavar="PICTURE", help="(demo.png)")
    _reconstruct(
        command("reconstruct", "reconstruct an image from measurements in a file", EXIT_CODES)
    )
    command("devices", "list the devices, and say how to mend a missing GPU")
    command("selftest", "check each kernel and a small solve of each kind against the CPU")
    return top


def _reconstruct(sub: argparse.ArgumentParser) -> None:
    add = sub.add_argument
    add(
        "data",
        metavar="DATA",
        help="the measurements: a file, FILE:VARIABLE, or TIFFs as a folder or a pattern in quotes",
    )
    add(
        "-o",
        "--output",
        required=True,
        metavar="OUT",
        help=".npy, .mat, .cfl, .tif, .png or .nii.gz; .zarr for a stack",
    )
    add(
        "--plot",
        nargs="?",
        const="",
        metavar="FILE",
        help="draw the picture and the gap's history (to OUT.plot.png)",
    )
    add("--preview", action="store_true", help="write the direct image at once, without a prior")
    add("--json", action="store_true", help="print the result, without its arrays")
    add(
        "--decimal",
        choices=(".", ","),
        metavar="MARK",
        help="the decimal mark of text files: . or ,",
    )

    known = "An instrument's own file, such as ISMRMRD or NXtomo, needs no --matrix or --operator."
    group = sub.add_argument_group("how it was measured", known)
    add, one = group.add_argument, group.add_mutually_exclusive_group().add_argument
    one("--matrix", metavar="FILE", help="a row for each measurement, a column for each pixel")
    one(
        "--operator",
        choices=("dct", "fourier", "walsh", "identity", "blur", "radon"),
        help="fourier is centred k-space",
    )
    add("--shape", type=_shape, metavar="HxW", help="of the image, if DATA does not show it")
    add(
        "--axes",
        metavar="TZCYX",
        help="a letter for each axis of DATA: T, Z, C, Y and X. In k-space, C is coils, E echoes "
        "and S slices",
    )
    add("--rows", type=int, metavar="N", help="use only the first N measurements, with --matrix")
    add(
        "--order",
        choices=("C", "F"),
        help="of a matrix's pixels or a mask's values: by rows (C, the default), or as in MATLAB",
    )
    add("--mask", metavar="FILE", help="true where measured; by default, where DATA is not zero")
    add("--psf", metavar="FILE", help="the point spread function of --operator blur, or widefield")
    add("--clean-psf", action="store_true", help="take a measured PSF's background off; centre it")
    add(
        "--weights",
        metavar="FILE",
        help="of the squared residuals, laid out as DATA; 0 drops one. auto takes the "
        "instrument's, and is the default where neither --lam nor --sigma is given",
    )
    add("--noise", choices=("gaussian", "poisson"), help="poisson is for photon counts (gaussian)")
    add("--background", metavar="B", help="counts that x does not cause: a number, or a file")
    _instruments(sub)

    group = sub.add_argument_group("what to minimise")
    add, one = group.add_argument, group.add_mutually_exclusive_group().add_argument
    add(
        "--prior",
        choices=("tv", "hessian", "low-rank", "l1", "wavelet"),
        default="tv",
        help="hessian is TV + Hessian/2; low-rank is for frames on the first axis (tv)",
    )
    one(
        "--lam",
        type=_number_or_auto,
        metavar="L",
        help="the prior's weight; chosen if neither this nor --sigma is given",
    )
    one("--sigma", type=float, metavar="S", help="the norm of the noise")
    add("--nonneg", action="store_true", help="a real image with no negative value")
    add("--real", action="store_true", help="a real, signed image from complex data")
    add("--spacing", type=_spacing, metavar="H,H", help="the voxel's size; inf leaves an axis free")
    add(
        "--channel-axis",
        type=int,
        metavar="K",
        help="of DATA, or of one slice of a stack; its colours share their edges",
    )
    add("--undecimated", action="store_true", help="a wavelet prior that favours no position")
    add("--method", default="auto", metavar="NAME", help="(auto)")
    add("--tol", type=float, metavar="T", help="the gap to reach")
    add("--max-iter", type=int, metavar="N")
    add("--max-time", type=float, metavar="SECONDS")

    add = sub.add_argument_group("stacks").add_argument
    add("--stack-axis", type=int, metavar="K", help="solve each slice along this axis, on Dask")
    add("--scheduler", metavar="ADDRESS", help="of your own cluster; by default a local one starts")
    add("--workers", type=int, metavar="N", help="of the local cluster")


def _instruments(sub: argparse.ArgumentParser) -> None:
    add = sub.add_argument_group("MRI").add_argument
    add("--trajectory", metavar="FILE", help="of each sample, in cycles a field of view")
    add("--coil-axis", type=_coil_axis, metavar="K", help="the coils' axis of k-space, or none")
    add("--maps", metavar="FILE", help="coil maps, laid out as DATA; by default estimated")
    add("--estimate", choices=("espirit", "low-resolution"), help="the maps so (espirit)")
    add("--whiten", nargs="?", const=True, metavar="FILE", help="by this noise, or the scan's own")
    add("--map-sets", type=int, metavar="N", help="of ESPIRiT's; two where the object folds over")
    add("--correct-delays", action="store_true", default=None, help="of a radial scan's gradients")
    add("--spokes-per-frame", type=int, metavar="N", help="make frames in time, as one problem")
    add("--coils", type=int, metavar="N", help="compress them to this many")

    add = sub.add_argument_group("the optics of --psf widefield").add_argument
    add("--na", type=float, help="the objective's numerical aperture")
    add("--immersion", type=float, metavar="N", help="its refractive index: 1, 1.33 or 1.515")
    add("--wavelength", type=_spacing, metavar="L,L", help="emitted in each channel, as in 461,525")
    add("--voxel", type=_spacing, metavar="Z,Y,X", help="in the same unit; by default the file's")

    add = sub.add_argument_group("CT; lengths are in pixels").add_argument
    add("--angles", metavar="FILE", help="of the views; or START:STOP for even steps up to STOP")
    add("--degrees", action="store_true", help="the angles are in degrees, not radians")
    add("--center", type=_number_or_auto, metavar="D", help="the axis's detector, or auto")
    add("--detector-size", type=float, metavar="S", help="at the axis (1)")
    add("--air", type=int, metavar="N", help="level each view by N columns of air at each edge")
    add("--flats", metavar="FILE", help="the open beam, which makes DATA intensities; or a number")
    add("--darks", metavar="FILE", help="the detector without the beam; or a number")
    add("--slices", metavar="A:B", help="only these rows of the detector, up to but without B")
    add("--bin", type=int, metavar="N", help="average N rows and N columns of the detector")
    add("--rings", action="store_true", default=None, help="take each detector's offset off")
    add("--source-distance", type=float, metavar="R", help="from the axis, for a fan or a cone")
    add("--cone", action="store_true", default=None, help="one cone beam, not a fan for each row")
    add("--center-row", type=float, metavar="ROW", help="level with a cone's source (the middle)")
