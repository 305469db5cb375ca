"""Each instrument takes arrays that are on a GPU, and the command line prepares its scan there."""

import numpy as np
import pytest

import gpucs
from gpucs import instruments
from gpucs import operators as ops
from gpucs.backend import device_of, to_host
from gpucs.io import load
from gpucs.operators import patches
from tests.instruments.scenes import centred, coil_maps, head, header, spokes, write_ismrmrd
from tests.reference import relative

BODY, MAPS = head((16, 16)), coil_maps((16, 16), 3)
KSPACE, PATH, ANGLES = centred(MAPS * BODY), spokes(16, 24), np.arange(12) * np.pi / 12
KEPT = np.random.default_rng(0).random((16, 16)) < 0.8
MATRIX = np.random.default_rng(1).standard_normal((100, 256))
NOISE = np.random.default_rng(2).standard_normal((3, 50))

CALLS = {
    "sampled": lambda put: instruments.sampled(put(BODY), "identity", mask=put(KEPT)),
    "blurred": lambda put: instruments.blurred(put(BODY), put(np.ones((3, 3))), mask=put(KEPT)),
    "single_pixel": lambda put: instruments.single_pixel(
        put(MATRIX @ BODY.ravel()), put(MATRIX), shape=(16, 16), order="F"
    ),
    "one coil": lambda put: instruments.cartesian(put(centred(BODY)), mask=put(KEPT)),
    "coils": lambda put: instruments.cartesian(put(KSPACE), whiten=put(NOISE), coil_axis=0),
    "frames": lambda put: instruments.cartesian(
        put(np.stack([KSPACE, KSPACE * KEPT])), maps=put(MAPS), coil_axis=1, frame_axis=0
    ),
    "spokes": lambda put: instruments.on_trajectory(
        put(ops.Sense(MAPS, coords=PATH) @ BODY), put(PATH), coils=2, spokes_per_frame=12
    ),
    "projections": lambda put: instruments.projections(
        put(ops.Radon(BODY.shape, ANGLES) @ BODY), put(ANGLES), air=1, rings=True
    ),
}


@pytest.mark.parametrize("name", CALLS)
def test_data_on_a_gpu_gives_the_same_measurement_there(accelerator, name):
    there, here = CALLS[name](accelerator.put), CALLS[name](np.asarray)
    x = np.random.default_rng(0).standard_normal(here.A.ishape)
    x = x * (BODY > 0) if name == "spokes" else x  # maps mean nothing in the air
    assert device_of(there.b) == accelerator and there.spacing == here.spacing
    assert relative(to_host(there.b), here.b) < 1e-5
    assert relative(to_host(there.A @ accelerator.put(x)), here.A @ x) < 2e-3
    assert device_of(gpucs.preview(there.A, there.b, weights=there.weights)) == accelerator


@pytest.mark.parametrize(
    "data",
    ["k.h5", *(f"k.npy --operator fourier --axes ECYX {f}" for f in ("", "--channel-axis 0"))],
)
def test_a_command_estimates_its_maps_on_its_device(accelerator, run, monkeypatch, data):
    np.save("k.npy", np.stack([KSPACE, 1j * KSPACE]))
    readouts = [(KSPACE[..., y], 0, {"kspace_encode_step_1": y}) for y in range(16)]
    write_ismrmrd("k.h5", header((16, 16), (16, 16), 8, 15), readouts)
    places, convolution = [], patches.convolution

    def watched(block, patch):
        places.append(device_of(block))
        return convolution(block, patch)

    monkeypatch.setattr(patches, "convolution", watched)
    assert run(f"reconstruct {data} --device {accelerator} --lam 1e-3 --tol 0.1 -o x.npy")[0] == 0
    assert (
        places == [accelerator] and relative(abs(load("x.npy")).reshape(-1, 16, 16)[0], BODY) < 0.05
    )
