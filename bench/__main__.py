"""Rerun the figures that the docs quote. Tables and plots go to the output folder."""

import argparse
import contextlib
import importlib
import io
import sys
import warnings
from dataclasses import fields
from pathlib import Path

from bench.common import Setting

BENCHMARKS = {
    "peers": ("tv", "denoise", "brain", "mug", "coils"),
    "devices": ("gpu",),
    "general": ("instruments", "lambdas"),
    "commands": ("start",),
    "mri": ("mri", "volumes"),
    "practice": ("practice",),
    "tomography": ("slices", "projector", "teeth", "large"),
    "deconvolution": ("deconvolution",),
    "volumes": ("slabs", "workers", "cube", "cone"),
    "sparse": ("lasso", "groups", "search", "pcgm"),
    "products": ("thesis", "sparco"),
    "newton": ("factor", "sizes", "smoothing", "shuffled", "methods", "tight"),
    "frames": ("radar",),
    "quality": ("quality", "extensions"),
    "choosing": ("auto", "smaller_copy", "other_priors", "patterns"),
    "matrices": ("completion", "pca"),
    "gallery": ("gallery",),
    "smooth": ("cg",),
    "resources": ("scaling", "bandwidth", "stacks"),
}


def main():
    homes = {name: module for module, names in BENCHMARKS.items() for name in names}
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help=f"of {', '.join(homes)}; all by default"
    )
    parser.add_argument("--device", default="cpu", help="on which gpucs runs")
    parser.add_argument(
        "--data", type=Path, help="a folder of the files that docs/benchmarks.md lists"
    )
    parser.add_argument(
        "--size", type=int, help="a smaller side for `gpu`, `bandwidth` and volumes"
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - homes.keys():
        parser.error(f"no benchmark is named {unknown.pop()}")
    arguments.out.mkdir(parents=True, exist_ok=True)
    setting = Setting(*(getattr(arguments, field.name) for field in fields(Setting)))
    warnings.simplefilter("ignore")
    import gpucs

    gpucs.set_device(setting.device)
    for name in arguments.names or homes:
        benchmark = getattr(importlib.import_module(f"bench.{homes[name]}"), name)
        print(f"\n## {name}: {benchmark.__doc__.splitlines()[0]}\n", flush=True)
        try:
            with contextlib.redirect_stdout(text := io.StringIO()):
                benchmark(setting)
        except FileNotFoundError as error:
            print(f"skipped: {error}")
        else:
            (setting.out / f"{name}.md").write_text(text.getvalue(), encoding="utf-8")
        sys.stdout.write(text.getvalue())


if __name__ == "__main__":
    main()
