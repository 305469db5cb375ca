"""The readouts of a raw MRI file, in ISMRMRD's terms, and their places on the grid."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from gpucs.backend import Array
from gpucs.instruments.encoding import Encoding

NOISE, CALIBRATION, BOTH, REVERSED = 19, 20, 21, 22  # flags; BOTH is calibration and image
SKIPPED = 27  # the flag of a dummy scan
NO_IMAGE = NOISE, 23, 24, *range(26, 32)  # navigators, phase correction, feedback, dummy scans
COUNTERS = "repetition", "phase", "contrast", "set"  # that make another image of one slice
STEPS = "kspace_encode_step_1", "kspace_encode_step_2"
SIZES = "number_of_samples", "active_channels", "discard_pre", "discard_post", "center_sample"
KINDS = "encoding_space_ref", "trajectory_dimensions"
HEAD = np.dtype(
    [("flags", "u8"), ("user", "i4", 8)]
    + [(name, "i4") for name in (*COUNTERS, "slice", "average", *STEPS, *SIZES, *KINDS)]
    + [(name, "f4", 3) for name in ("position", "read_dir", "phase_dir", "slice_dir")]
)


@dataclass(frozen=True)
class Readouts:
    heads: Array  # a HEAD for each
    samples: Callable[[Array], Iterator[Array]]  # of those with these rising numbers, coils first
    encoding: Encoding
    paths: Callable[[Array], Iterator[Array]] | None = None  # the same for (sample, coordinate)

    @property
    def is_cartesian(self) -> bool:
        has_paths = self.heads["trajectory_dimensions"][~self.flagged(*NO_IMAGE)].any()
        return self.encoding.trajectory == "cartesian" and not has_paths

    def kept_samples(self, numbers: Array) -> Iterator[Array]:
        return (values[:, self._kept(numbers[0])] for values in self.samples(numbers))

    def kept_paths(self, numbers: Array) -> Iterator[Array]:
        assert self.paths is not None
        return (path[self._kept(numbers[0])] for path in self.paths(numbers))

    def _kept(self, number: int) -> slice:
        head = self.heads[number]
        return slice(head["discard_pre"], head["number_of_samples"] - head["discard_post"])

    def flagged(self, *flags: int) -> Array:
        return self.heads["flags"] & np.uint64(sum(1 << flag - 1 for flag in flags)) > 0

    def places(self) -> Array:
        """Of each readout's line, and its partition, on the encoded grid."""
        steps = np.stack([self.heads[name] for name in STEPS[: len(self.encoding.centres)]], axis=1)
        return steps + np.array(self.encoding.encoded[1:]) // 2 - self.encoding.centres

    def noise(self) -> Array:
        if not (numbers := np.flatnonzero(self.flagged(NOISE))).size:
            raise ValueError("it has no noise scan; leave out `whiten`, or give it the noise")
        return np.hstack(list(self.samples(numbers)))

    def energies(self, numbers: Array) -> Array:
        return np.array([np.linalg.norm(v.astype(complex)) ** 2 for v in self.samples(numbers)])

    def require_handled(self) -> None:
        used = ~self.flagged(*NO_IMAGE)
        if not (heads := self.heads[used]).size:
            raise ValueError("it holds no readouts of an image")
        kept = heads["number_of_samples"] - heads["discard_pre"] - heads["discard_post"]
        is_plane = len(self.encoding.encoded) == 2
        faults = {
            "an echo-planar trajectory (EPI)": self.encoding.trajectory == "epi",
            "reversed readouts, as in EPI": self.flagged(REVERSED)[used],
            "more than one encoding space": heads["encoding_space_ref"] > 0,
            "readouts from different numbers of coils": np.diff(heads["active_channels"]) != 0,
            "partitions in a plane": is_plane and np.ptp(heads["kspace_encode_step_2"]),
        }
        if self.is_cartesian:
            faults["readouts longer than its encoded matrix"] = kept > self.encoding.encoded[0]
        else:
            lengths = heads[["number_of_samples", "discard_pre", "discard_post"]]
            faults["trajectories of different lengths"] = lengths != lengths[0]
        for cause, found in faults.items():
            if np.any(found):
                raise ValueError(f"it has {cause}, an encoding that gpucs does not handle")
        columns = heads["trajectory_dimensions"]
        if not self.is_cartesian and (np.ptp(columns) or not columns.all()):
            raise ValueError(
                f"its trajectory is {self.encoding.trajectory}, but not every readout has its "
                "coordinates. Export the samples and their coordinates, and pass `trajectory`"
            )

    def gridded(self, numbers: Array, places: Array, shape: tuple[int, ...]) -> Array:
        """k-space of `shape`, coils first. A sample measured more than once is their mean."""
        kspace, counts, width = np.zeros(shape, np.complex64), np.zeros(shape[1:], "f4"), shape[1]
        for samples, head, place in zip(
            self.samples(numbers), self.heads[numbers], places, strict=True
        ):
            count = samples.shape[1]
            # Some writers leave the centre of a whole readout at zero.
            shift = width // 2 - (int(head["center_sample"]) or count // 2)
            start = max(int(head["discard_pre"]), -shift)
            stop = min(count - int(head["discard_post"]), width - shift)
            kspace[:, start + shift : stop + shift, *place] += samples[:, start:stop]
            counts[start + shift : stop + shift, *place] += 1
        return kspace / np.maximum(counts, 1)
