"""The commands and their flags. Nothing heavy is imported, so that --help is instant."""

import argparse
import re
from collections.abc import Sequence
from typing import Any, NoReturn

import gpucs
from gpucs.cli.outcome import BAD_INPUT, say

EXIT_CODES = """exit codes:
  0    converged
  2    bad input
  3    not converged, or a slice failed; the best image is saved
  4    no such device, or out of memory
  130  Ctrl-C; the best image is saved"""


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


def _bytes(text: str) -> float:
    if not (match := re.fullmatch(r"(\d+\.?\d*)\s*([KMGT])i?B?", text, re.IGNORECASE)):
        raise argparse.ArgumentTypeError(f"{text!r} is no size; write it as in 8G or 500M")
    return float(match[1]) * 1024.0 ** (1 + "KMGT".index(match[2].upper()))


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

    def command(name: str, purpose: str, **more: Any) -> argparse.ArgumentParser:
        sub = commands.add_parser(
            name, help=purpose, description=purpose, allow_abbrev=False, **more
        )
        if name != "devices":
            sub.add_argument(
                "--device", metavar="D", help="cpu, cuda, cuda:N or auto (the default)"
            )
        return sub

    demo = command("demo", "reconstruct a phantom from 25 percent of its DCT")
    demo.add_argument("--size", type=int, default=512, metavar="N", help="pixels a side (512)")
    demo.add_argument("-o", "--output", default="demo.png", metavar="PICTURE", help="(demo.png)")
    reconstruct = command(
        "reconstruct",
        "reconstruct an image from measurements in a file",
        usage="gpucs reconstruct DATA [flags] -o OUT",
        epilog=EXIT_CODES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    for group in (_files, _mri, _ct, _microscopy, _transforms, _arrays, _regularisation, _stacks):
        group(reconstruct)
    command("devices", "list the devices, and say how to mend a missing GPU")
    command("selftest", "check each kernel and a small solve of each kind against the CPU")
    return top


def _group(sub: argparse.ArgumentParser, title: str, about: str, example: str) -> Any:
    return sub.add_argument_group(title, f"{about}\n\n  gpucs reconstruct {example}")


def _files(sub: argparse.ArgumentParser) -> None:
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
        "--operator",
        choices=("dct", "fourier", "walsh", "identity", "blur", "radon"),
        metavar="NAME",
        help="how an array was measured: fourier (MRI), radon (CT), blur, identity, dct or walsh. "
        "An instrument's own file needs none",
    )
    add(
        "--preview",
        action="store_true",
        help="write a quick image with no regularisation, such as filtered back-projection",
    )
    add(
        "--plot",
        nargs="?",
        const="",
        metavar="FILE",
        help="draw the picture and the duality gap's history (OUT.plot.png)",
    )
    add("--json", action="store_true", help="print the result as JSON, without its arrays")


def _mri(sub: argparse.ArgumentParser) -> None:
    about = "DATA is an ISMRMRD, Siemens twix or fastMRI file, or an array of k-space."
    example = "k.cfl --operator fourier --trajectory t.cfl -o head.nii.gz"
    add = _group(sub, "MRI", about, example).add_argument
    add("--trajectory", metavar="FILE", help="non-Cartesian positions, in cycles per field of view")
    add("--correct-delays", action="store_true", default=None, help="of a radial scan's gradients")
    add("--spokes-per-frame", type=int, metavar="N", help="make frames in time of N spokes each")
    add("--coil-axis", type=_coil_axis, metavar="K", help="the coils' axis, or none (guessed)")
    add("--maps", metavar="FILE", help="coil sensitivities, laid out as DATA (estimated)")
    add(
        "--estimate",
        choices=("espirit", "low-resolution"),
        help="how to estimate the coil sensitivities (espirit)",
    )
    add("--map-sets", type=int, metavar="N", help="sets of ESPIRiT maps (two if the object folds)")
    add(
        "--whiten",
        nargs="?",
        const=True,
        metavar="FILE",
        help="prewhiten the coils with these samples of noise, or with DATA's own noise scan",
    )
    add("--coils", type=int, metavar="N", help="compress the coils to N")


def _ct(sub: argparse.ArgumentParser) -> None:
    about = (
        "DATA is a Data Exchange, NXtomo or Nikon .xtekct file, a folder of\n"
        "projections, or a sinogram. Lengths are in pixels."
    )
    example = (
        "views --operator radon --flats flat.tif \\\n      --angles 0:180 --degrees -o part.tif"
    )
    add = _group(sub, "CT", about, example).add_argument
    add("--angles", metavar="FILE", help="of the views; or START:STOP for even steps up to STOP")
    add("--degrees", action="store_true", help="the angles are in degrees, not radians")
    add("--flats", metavar="FILE", help="flat fields, or one number; DATA then holds intensities")
    add("--darks", metavar="FILE", help="dark fields, or one number")
    add(
        "--center",
        type=_number_or_auto,
        metavar="D",
        help="the detector column of the rotation axis, or auto",
    )
    add("--slices", metavar="A:B", help="take only the detector's rows A to B-1")
    add("--bin", type=int, metavar="N", help="average N rows and N columns of the detector")
    add("--air", type=int, metavar="N", help="normalise each view by N columns of air at each edge")
    add("--rings", action="store_true", default=None, help="remove ring artefacts")
    add("--detector-size", type=float, metavar="S", help="a column's width at the axis (1)")
    add("--source-distance", type=float, metavar="R", help="from the axis, for a fan or a cone")
    add("--cone", action="store_true", default=None, help="one cone beam, not a fan for each row")
    add("--center-row", type=float, metavar="ROW", help="level with a cone's source (the middle)")


def _microscopy(sub: argparse.ArgumentParser) -> None:
    about = "Deconvolution of a picture or a stack by its point spread function (PSF)."
    example = "cells.tif --operator blur --psf bead.tif --clean-psf -o x.tif"
    add = _group(sub, "microscopy and photographs", about, example).add_argument
    add("--psf", metavar="FILE", help="a measured PSF; or widefield, to model one from the optics")
    add("--clean-psf", action="store_true", help="remove a measured PSF's background; centre it")
    add("--na", type=float, help="the objective's numerical aperture, for --psf widefield")
    add("--immersion", type=float, metavar="N", help="its refractive index: 1, 1.33 or 1.515")
    add("--wavelength", type=_spacing, metavar="L,L", help="emitted in each channel, as in 461,525")
    add("--voxel", type=_spacing, metavar="Z,Y,X", help="in the wavelength's unit (the file's)")


def _transforms(sub: argparse.ArgumentParser) -> None:
    about = "Also inpainting (--operator identity) and undersampled transforms (dct, walsh)."
    example = "y.mat --matrix patterns.mat --shape 64x64 -o scene.png"
    add = _group(sub, "single-pixel cameras", about, example).add_argument
    add("--matrix", metavar="FILE", help="a row for each measurement, a column for each pixel")
    add("--rows", type=int, metavar="N", help="use only the matrix's first N measurements")
    add(
        "--order",
        choices=("C", "F"),
        help="of a matrix's pixels or a mask's values: by rows (C, the default), or as in MATLAB",
    )


def _arrays(sub: argparse.ArgumentParser) -> None:
    add = sub.add_argument_group("the layout and the noise of DATA").add_argument
    add("--shape", type=_shape, metavar="HxW", help="of the image, if DATA does not show it")
    add(
        "--axes",
        metavar="TZCYX",
        help="a letter for each axis of DATA: T, Z, C, Y and X. In k-space, C is coils, E echoes "
        "and S slices",
    )
    add("--mask", metavar="FILE", help="true where measured; by default, where DATA is not zero")
    add(
        "--weights",
        metavar="FILE",
        help="of the squared residuals, laid out as DATA; 0 drops one. auto takes the "
        "instrument's, and is the default where neither --lam nor --sigma is given",
    )
    add("--noise", choices=("gaussian", "poisson"), help="poisson is for photon counts (gaussian)")
    add("--background", metavar="B", help="counts that come from no object: a number, or a file")
    add(
        "--decimal",
        choices=(".", ","),
        metavar="MARK",
        help="the decimal mark of text files: . or ,",
    )


def _regularisation(sub: argparse.ArgumentParser) -> None:
    about = "By default it is total variation (TV), with a weight that gpucs chooses."
    example = "noisy.png --operator identity --lam 0.1 -o clean.png"
    group = _group(sub, "regularisation", about, example)
    add, one = group.add_argument, group.add_mutually_exclusive_group().add_argument
    add(
        "--prior",
        choices=("tv", "adaptive", "hessian", "low-rank", "l1", "wavelet"),
        default="tv",
        help="adaptive keeps texture; hessian is TV + Hessian/2; low-rank ties the frames of the "
        "first axis (tv)",
    )
    one("--lam", type=_number_or_auto, metavar="L", help="the regularisation weight (auto)")
    one("--sigma", type=float, metavar="S", help="the norm of the noise, in place of --lam")
    add("--nonneg", action="store_true", help="a real image with no negative value")
    add("--real", action="store_true", help="a real, signed image from complex data")
    add("--spacing", type=_spacing, metavar="H,H", help="the voxel's size; inf leaves an axis free")
    add(
        "--channel-axis",
        type=int,
        metavar="K",
        help="of DATA, or of one slice of a stack; its colours share their edges",
    )
    add("--undecimated", action="store_true", help="make --prior wavelet invariant to shifts")

    add = sub.add_argument_group("the solver").add_argument
    add("--tol", type=float, metavar="T", help="the relative duality gap at which to stop")
    add("--max-iter", type=int, metavar="N", help="stop after N iterations")
    add("--max-time", type=float, metavar="SECONDS", help="stop after this long")
    add("--method", default="auto", metavar="NAME", help="the algorithm (auto)")


def _stacks(sub: argparse.ArgumentParser) -> None:
    about = "Slices are solved in parallel on Dask. The same command resumes a run."
    example = "movie.tif --operator identity --stack-axis 0 -o movie.zarr"
    add = _group(sub, "stacks", about, example).add_argument
    add("--stack-axis", type=int, metavar="K", help="solve each slice along this axis of an array")
    add("--scheduler", metavar="ADDRESS", help="of your own cluster; by default a local one starts")
    add("--workers", type=int, metavar="N", help="the number of processes of the local cluster")

    about = "A volume that does not fit is solved in slabs, with one duality gap for all of it."
    example = "scan.nxs --nonneg --joined -o volume.zarr"
    add = _group(sub, "large volumes", about, example).add_argument
    add("--memory", type=_bytes, metavar="8G", help="the most to hold on a device (what is free)")
    add("--joined", action="store_true", help="one volume on Dask, and not its slices apart")
    add("--slab", type=int, metavar="N", help="the slices in a slab (the most that fit)")
