"""Which flags of `gpucs reconstruct` go together."""

from argparse import Namespace
from pathlib import Path

from gpucs.instruments import scans, tomography

SCAN, FOURIER, RADON = "an instrument's own file", "--operator fourier", "--operator radon"
NEEDS = {  # flags that mean something only beside one of some others
    "rows": ["--matrix"],
    "shape": ["--matrix", "--trajectory", RADON, SCAN],
    "order": ["--matrix", "--mask"],
    **dict.fromkeys(("coil_axis", "maps", "trajectory"), [FOURIER]),
    **dict.fromkeys(scans.COILS, [FOURIER, SCAN]),
    **dict.fromkeys(set(tomography.OPTIONS) - {"shape"}, [RADON, SCAN]),
    **dict.fromkeys(("scheduler", "workers"), ["--stack-axis", "a scan and -o OUT.zarr"]),
    **dict.fromkeys(("noise", "real", "spacing"), ["--prior tv"]),
    **dict.fromkeys(("stack_axis", "weights", "axes"), ["--operator", "--matrix"]),
    "channel_axis": ["--prior tv and an --operator or --matrix"],
    "mask": ["--operator on a grid"],
    **dict.fromkeys(("psf", "clean_psf"), ["--operator blur"]),
    "background": ["--noise poisson"],
    "undecimated": ["--prior wavelet"],
}
FILES: tuple[str, ...] = "data", "matrix", "mask", "maps", "trajectory", "psf", "whiten", "angles"
FILES += "weights", "background"


def is_store(arguments: Namespace) -> bool:
    return Path(arguments.output).suffix.lower() == ".zarr"


def is_scan(arguments: Namespace) -> bool:
    return arguments.matrix is None and arguments.operator is None


def check_flags(arguments: Namespace) -> None:
    a, scan = arguments, is_scan(arguments)
    values = {name: v for name, v in vars(a).items() if v is not None and v is not False}
    given = {f"--{name.replace('_', '-')}" for name in values}
    given |= {f"--{name} {values.get(name)}" for name in ("operator", "prior", "noise")}
    facts = {
        SCAN: scan,
        "a scan and -o OUT.zarr": scan and is_store(a),
        "--prior tv and an --operator or --matrix": a.prior == "tv" and not scan,
        "--operator on a grid": a.operator not in (None, "radon") and a.trajectory is None,
    }
    given |= {fact for fact, holds in facts.items() if holds}
    for name, needs in NEEDS.items():
        is_harmless = (name, values.get(name)) in (("noise", "gaussian"), ("weights", "auto"))
        if name in values and not is_harmless and given.isdisjoint(needs):
            flag = name.replace("_", "-")
            raise ValueError(f"--{flag} works only with {' or '.join(needs)}; leave it out.")
    if a.matrix is not None and a.shape is None and a.prior != "l1":
        raise ValueError("--matrix needs the shape of the image, as in --shape 64x64.")
    for operator, name in (("blur", "psf"), ("radon", "angles")):
        if a.operator == operator and name not in values:
            raise ValueError(f"--operator {operator} needs --{name}.")
    if a.preview and (is_store(a) or a.plot is not None):
        raise ValueError("--preview has no gap to store or plot; write it to a file such as .tif.")
    if a.whiten is True and not scan:
        raise ValueError("DATA has no noise scan of its own; name a file of noise after --whiten.")
