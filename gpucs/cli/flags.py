"""Which flags of `gpucs reconstruct` go together."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from gpucs.instruments import radiographs, scans
from gpucs.io.series import is_series

SCAN, FOURIER, RADON = "an instrument's own file", "--operator fourier", "--operator radon"
WIDEFIELD = "widefield"  # in place of a file for --psf
ON_A_GRID = "tv", "adaptive", "hessian"  # the priors that take a spacing and a channel axis
GRID_PRIORS = [f"--prior {name}" for name in ON_A_GRID]
CHANNELS = f"--prior {' or '.join(ON_A_GRID)}, and an --operator or --matrix"
NEEDS = {  # flags that mean something only beside one of some others
    "rows": ["--matrix"],
    "shape": ["--matrix", "--trajectory", RADON, SCAN],
    "order": ["--matrix", "--mask"],
    **dict.fromkeys(("coil_axis", "maps", "trajectory"), [FOURIER]),
    **dict.fromkeys(scans.COILS, [FOURIER, SCAN]),
    **dict.fromkeys(scans.SPOKES, ["--trajectory", SCAN]),
    **dict.fromkeys(set(scans.CT) - {"shape"}, [RADON, SCAN]),
    **dict.fromkeys(
        ("scheduler", "workers"), ["--stack-axis", "a scan and -o OUT.zarr", "--joined"]
    ),
    "slab": ["--joined"],
    **dict.fromkeys(("noise", "real"), [*GRID_PRIORS, "--prior low-rank"]),
    "spacing": GRID_PRIORS,
    **dict.fromkeys(("stack_axis", "weights", "axes"), ["--operator", "--matrix"]),
    "channel_axis": [CHANNELS],
    "mask": ["--operator on a grid"],
    "psf": ["--operator blur"],
    **dict.fromkeys(("voxel", "wavelength", "na", "immersion"), ["--psf widefield"]),
    "clean_psf": ["--operator blur and a measured --psf"],
    "background": ["--noise poisson"],
    "undecimated": ["--prior wavelet"],
}
FILES: tuple[str, ...] = "data", "matrix", "mask", "maps", "trajectory", "psf", "whiten", "angles"
FILES += "weights", "background"


def is_store(arguments: Namespace) -> bool:
    return Path(arguments.output).suffix.lower() == ".zarr"


def is_scan(arguments: Namespace) -> bool:
    """Whether DATA is read as an instrument's recording, and not as a plain array."""
    if arguments.operator == "radon":
        is_raw = any(getattr(arguments, name) is not None for name in radiographs.OPTIONS)
        is_raw = is_raw or bool(arguments.cone)
        return is_raw or (is_series(arguments.data) and arguments.stack_axis is None)
    return arguments.matrix is None and arguments.operator is None


def check_flags(arguments: Namespace) -> None:
    a, scan = arguments, is_scan(arguments)
    if a.matrix is not None and a.operator is not None:
        raise ValueError("--matrix is not allowed with --operator; pass one of them.")
    values = {name: v for name, v in vars(a).items() if v is not None and v is not False}
    given = {f"--{name.replace('_', '-')}" for name in values}
    given |= {f"--{name} {values.get(name)}" for name in ("operator", "prior", "noise", "psf")}
    facts = {
        SCAN: scan,
        "a scan and -o OUT.zarr": scan and is_store(a),
        CHANNELS: a.prior in ON_A_GRID and not scan,
        "--operator blur and a measured --psf": a.operator == "blur" and a.psf != WIDEFIELD,
        "--operator on a grid": a.operator not in (None, "radon") and a.trajectory is None,
    }
    given |= {fact for fact, holds in facts.items() if holds}
    for name, needs in NEEDS.items():
        is_harmless = (name, values.get(name)) in (("noise", "gaussian"), ("weights", "auto"))
        if name in values and not is_harmless and given.isdisjoint(needs):
            flag = name.replace("_", "-")
            raise ValueError(f"--{flag} works only with {' or '.join(needs)}; leave it out.")
    _check_volume_flags(a)
    if scan and a.operator is not None:
        _require_plain_projections(values)
    if a.matrix is not None and a.shape is None and a.prior != "l1":
        raise ValueError("--matrix needs the shape of the image, as in --shape 64x64.")
    for operator, name in (("blur", "psf"), ("radon", "angles")):
        if a.operator == operator and name not in values:
            hint = " A tomograph's own file needs no --operator." if name == "angles" else ""
            raise ValueError(f"--operator {operator} needs --{name}.{hint}")
    if a.psf == WIDEFIELD and None in (a.na, a.immersion):
        raise ValueError("--psf widefield needs the objective's --na, and its --immersion.")
    if a.map_sets is not None and a.map_sets < 1:
        raise ValueError(f"--map-sets is {a.map_sets}; pass 1, or 2 for an object that folds over.")
    if a.prior == "low-rank" and (a.map_sets or 1) > 1:
        raise ValueError("--prior low-rank takes one set of maps; leave out --map-sets.")
    if a.channel_axis is not None and (a.spokes_per_frame or (a.map_sets or 1) > 1):
        raise ValueError(
            "--channel-axis cannot join frames of spokes or sets of maps; leave it out."
        )
    if a.preview and (is_store(a) or a.plot is not None):
        raise ValueError("--preview has no gap to store or plot; write it to a file such as .tif.")
    if a.whiten is True and not scan:
        raise ValueError("DATA has no noise scan of its own; name a file of noise after --whiten.")


def _check_volume_flags(a: Namespace) -> None:
    if a.memory is not None and (a.prior == "l1" or a.preview or (is_store(a) and not a.joined)):
        raise ValueError("--memory cannot bound --prior l1, --preview or a stack; leave it out.")
    if not a.joined:
        return
    if not is_store(a):
        raise ValueError("--joined keeps its volume in a store; end the name after -o with .zarr.")
    for name in ("stack_axis", "sigma", "plot", "matrix"):
        if getattr(a, name) is not None:
            raise ValueError(f"--joined cannot honour --{name.replace('_', '-')}; leave it out.")
    if a.prior != "tv":
        raise ValueError(f"--prior {a.prior} cannot be cut into slabs, as --joined needs; use tv.")


def _require_plain_projections(values: dict[str, Any]) -> None:
    """Raw projections have one layout, and what they weigh follows from their counts."""
    if values.get("stack_axis", 1) not in (1, -2):
        raise ValueError("Raw projections are (view, row, detector), so --stack-axis must be 1.")
    for name in ("weights", "axes", "channel_axis"):
        if values.get(name, "auto") != "auto":
            raise ValueError(
                f"--{name.replace('_', '-')} works only with one array of line integrals, and not "
                "with a folder, --flats, --slices or --bin; leave it out."
            )
