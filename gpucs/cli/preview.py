"""`--preview`: the direct image of each part, in place of its solve."""

import json
import time

import numpy as np

import gpucs
from gpucs.backend import Array, to_host
from gpucs.cli.solving import Run
from gpucs.instruments import Measurement

TAKEN = "weights", "noise", "background", "device"  # of the options of a solve


class Preview(Run):
    seconds = 0.0

    def _solve(self, index: int, found: Measurement) -> None:
        started, options = time.perf_counter(), self._options(index, found)
        taken = {name: options[name] for name in TAKEN if name in options}
        taken["real"] = self.arguments.real or self.arguments.nonneg
        x = to_host(gpucs.preview(found.A, found.b, **taken))
        x = np.maximum(x, 0) if self.arguments.nonneg else x
        self.residuals[index] = found.residual(x, options)
        self.pictures[index] = found.picture(x)
        self.seconds += time.perf_counter() - started

    def _require_sound_settings(self) -> None:
        """A preview has none that could be wrong for every part."""

    def _report(self, x: Array) -> None:
        if self.arguments.json:
            facts = {"status": "preview", "residual": self._residual(), "seconds": self.seconds}
            print(json.dumps(facts))
        else:
            print(f"wrote {self.output}: a preview, with no prior and no gap, {self.seconds:.2f} s")
