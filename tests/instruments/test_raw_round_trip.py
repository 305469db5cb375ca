"""Scans drawn at random, written by ISMRMRD's own library, and compared in the patient's frame."""

from dataclasses import dataclass

import ismrmrd
import nibabel
import numpy as np
import pytest
from ismrmrd import xsd
from scipy.spatial.transform import Rotation

from tests.instruments.scenes import centred, coil_maps
from tests.reference import relative

COUNTERS = "repetition", "phase", "contrast", "set"  # in the order of the fourth axis


@dataclass
class Protocol:
    matrix: tuple  # readout, lines and partitions
    voxel: np.ndarray
    directions: np.ndarray  # rows: read, phase and slice, pointing left, back and up
    centre: np.ndarray
    heights: np.ndarray  # of the slices, in their order of excitation
    counters: dict
    oversampling: int
    skipped: tuple  # the first samples and lines, as in partial Fourier
    calibration: str

    @staticmethod
    def drawn(rng):
        is_volume = rng.random() < 0.25
        voxel = rng.uniform([1, 1, 2], [2, 2, 4])
        slices = 1 if is_volume else rng.integers(1, 5)
        gap = voxel[2] * rng.uniform(1, 1.5)
        names = rng.permutation([*COUNTERS, "user"])[: rng.integers(0, 3 - is_volume)]
        return Protocol(
            (*rng.integers(26, 33, 2).tolist(), int(rng.integers(8, 11)) if is_volume else 1),
            voxel,
            Rotation.random(random_state=rng).as_matrix(),
            rng.uniform(-60, 60, 3),
            gap * (rng.permutation(slices) - (slices - 1) / 2),
            dict.fromkeys(sorted(names.tolist(), key=[*COUNTERS, "user"].index), 2),
            int(rng.integers(1, 3)),
            tuple(rng.integers(0, 3, 2).tolist()),
            str(rng.choice(["none", "embedded", "separate"])),
        )

    def patient(self, points):
        """The density at (..., 3) points. No turn or mirror of it looks the same."""
        local = (points - self.centre) @ self.directions.T / (self.voxel * self.matrix[:1])
        u, v, w = np.moveaxis(local, -1, 0)
        body = np.exp(-(((u**2 + v**2) / 0.11) ** 3))
        spot = np.exp(-((u - 0.15) ** 2 + (v + 0.08) ** 2) / 0.006)
        return body * (1 + spot + 0.8 * v) * np.exp(5 * w)

    def points(self, height):
        indices = np.stack(np.indices(self.matrix), axis=-1) - np.array(self.matrix) // 2
        return self.centre + (indices * self.voxel + [0, 0, height]) @ self.directions

    def header(self):
        def space(matrix):
            sizes, lengths = (
                dict(zip("xyz", v, strict=True)) for v in (matrix, self.voxel * matrix)
            )
            field = xsd.fieldOfViewMm(**{name: float(v) for name, v in lengths.items()})
            return xsd.encodingSpaceType(
                matrixSize=xsd.matrixSizeType(**sizes), fieldOfView_mm=field
            )

        def limit(size, skipped=0):
            return xsd.limitType(minimum=0, maximum=size - 1 - skipped, center=size // 2 - skipped)

        width, lines, partitions = self.matrix
        encoding = xsd.encodingType(
            encodedSpace=space((width * self.oversampling, lines, partitions)),
            reconSpace=space(self.matrix),
            encodingLimits=xsd.encodingLimitsType(
                kspace_encoding_step_1=limit(lines, self.skipped[1]),
                kspace_encoding_step_2=limit(partitions),
            ),
            trajectory=xsd.trajectoryType.CARTESIAN,
        )
        conditions = xsd.experimentalConditionsType(H1resonanceFrequency_Hz=63_000_000)
        return xsd.ToXML(xsd.ismrmrdHeader(experimentalConditions=conditions, encoding=[encoding]))

    def readouts(self, number, factor, counters, is_reference=False):
        width, lines, partitions = self.matrix
        image = factor * self.patient(self.points(self.heights[number]))
        wide = width * self.oversampling
        before = wide // 2 - width // 2
        seen = coil_maps((width, lines), 4, number)[..., None] * image
        kspace = centred(np.pad(seen, [(0, 0), (before, wide - width - before), (0, 0), (0, 0)]), 3)
        # Frames take turns with the lines. The user's counter shows only by lines that repeat.
        shift = sum(v for k, v in counters.items() if k != "user" or self.calibration == "embedded")
        for line, partition in np.ndindex(lines, partitions):
            is_central = abs(line - lines // 2) <= 7
            is_regular = line % 2 == shift % 2 or self.calibration == "none"
            is_embedded = is_central and self.calibration == "embedded"
            if line < self.skipped[1] or not (
                is_central if is_reference else is_regular or is_embedded
            ):
                continue
            samples = kspace[:, self.skipped[0] :, line, partition].astype("c8")
            record = ismrmrd.Acquisition.from_array(
                samples, center_sample=wide // 2 - self.skipped[0]
            )
            record.position[:] = self.centre + self.heights[number] * self.directions[2]
            record.read_dir[:], record.phase_dir[:], record.slice_dir[:] = self.directions
            record.idx.slice, record.idx.kspace_encode_step_2 = number, partition
            record.idx.kspace_encode_step_1 = line - self.skipped[1]
            for name, value in counters.items():
                if name == "user":
                    record.idx.user[2] = value
                else:
                    setattr(record.idx, name, value)
            if is_reference or not is_regular:
                record.set_flag(ismrmrd.ACQ_IS_PARALLEL_CALIBRATION)
            yield record


def write(path, protocol, rng):
    """Return the complex factor of each frame."""
    frames = [
        dict(zip(protocol.counters, k, strict=True))
        for k in np.ndindex(*protocol.counters.values())
    ]
    factors = rng.uniform(0.6, 1, len(frames)) * np.exp(1j * rng.uniform(-3, 3, len(frames)))
    records = []
    for number in range(len(protocol.heights)):
        for factor, counters in zip(factors, frames, strict=True):
            records += protocol.readouts(number, factor, counters)
        if protocol.calibration == "separate":
            records += protocol.readouts(number, 2j, {}, is_reference=True)
    with ismrmrd.File(path, "w") as file:
        file["dataset"].header = xsd.CreateFromDocument(protocol.header())
        file["dataset"].acquisitions = [records[k] for k in rng.permutation(len(records))]
    return factors


@pytest.mark.parametrize("seed", range(12))
def test_each_voxel_is_where_the_patient_is_and_keeps_its_phase(run, seed):
    rng = np.random.default_rng(seed)
    factors = write("scan.h5", protocol := Protocol.drawn(rng), rng)
    code, _, err = run("reconstruct scan.h5 --lam 1e-3 --tol 0.02 -o x.nii")
    assert code == 0, err

    image = nibabel.load("x.nii")
    x = np.asarray(image.dataobj).reshape(*image.shape[:3], -1)
    assert x.shape[2:] == (len(protocol.heights) * protocol.matrix[2], len(factors))
    assert image.header["sform_code"] == 1 and image.header.get_xyzt_units()[0] == "mm"
    indices = np.stack(np.indices(x.shape[:3]), axis=-1)
    truth = protocol.patient(nibabel.affines.apply_affine(image.affine, indices) * [-1, -1, 1])
    assert relative(abs(x), truth[..., None] * abs(factors)) < 0.05
    for plane in np.moveaxis(x, 2, 0):
        turns = np.einsum("ij,ijk", plane[..., 0].conj(), plane)
        assert abs(np.angle(turns * factors[0] / factors)).max() < 0.01


@pytest.mark.parametrize(
    "change, doubt",
    [
        ({"directions": np.zeros((3, 3))}, ""),
        ({"heights": np.array([0.0, 3, 9])}, "not evenly spaced"),
        ({"matrix": (26, 26, 8), "heights": np.array([0.0, 40])}, "2 slabs"),
    ],
)
def test_a_place_that_no_affine_holds_is_marked_unknown(run, rng, change, doubt):
    plain = Protocol((26, 26, 1), np.ones(3), np.eye(3), np.zeros(3), [0.0], {}, 1, (0, 0), "none")
    protocol = Protocol(**vars(plain) | change)
    protocol.patient = plain.patient
    if not protocol.directions.any():
        protocol.points = plain.points
    write("scan.h5", protocol, rng)
    code, _, err = run("reconstruct scan.h5 --lam 1e-3 --tol 0.1 -o x.nii")
    assert code == 0, err
    header = nibabel.load("x.nii").header
    assert header["sform_code"] == header["qform_code"] == 0
    assert doubt in err if doubt else "patient" not in err
