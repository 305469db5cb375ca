"""Made-up objects, and the files that instruments would write of them."""

import h5py
import numpy as np

from gpucs import operators as ops

COUNTERS = "kspace_encode_step_1 kspace_encode_step_2 average slice contrast phase repetition set"
SIZES = "number_of_samples active_channels discard_pre discard_post center_sample"
HEAD = np.dtype(
    [("flags", "u8"), ("idx", [(name, "u2") for name in COUNTERS.split()])]
    + [(name, "u2") for name in (*SIZES.split(), "encoding_space_ref", "trajectory_dimensions")]
)


def _axes(shape):
    return np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij")


def head(shape):
    *others, u, v = _axes(shape)
    inside = sum(w**2 for w in others) + u**2 + v**2 < 0.6
    return inside * (1 + (abs(u - 0.2) + abs(v) < 0.3) - 0.5 * (v > 0.4))


def coil_maps(shape, count, turn=0.0):
    *_, u, v = _axes(shape)
    ring = turn + 2 * np.pi * np.arange(count) / count
    maps = np.stack([np.exp((0.8 + 1j) * (u * np.cos(t) + v * np.sin(t)) + 1j * t) for t in ring])
    return maps / np.linalg.norm(maps, axis=0)


def centred(x, dims=2):
    axes = tuple(range(-dims, 0))
    return np.fft.fftshift(np.fft.fftn(np.fft.ifftshift(x, axes), axes=axes, norm="ortho"), axes)


def spokes(samples, count):
    turns = np.exp(1j * np.pi * np.arange(count) / count)
    return np.outer(np.arange(samples) - samples // 2, turns)[..., None].view(float)


def header(encoded, shown, centre, last, kind="cartesian", mode="embedded"):
    """Its voxels are 2 mm, but 5 across a plane."""

    def space(name, shape):
        lengths = [2 * n for n in shape] + [5]
        sides = (("matrixSize", [*shape, 1]), ("fieldOfView_mm", lengths))
        inner = (tag(key, *map(tag, "xyz", values)) for key, values in sides)
        return tag(f"{name}Space", *inner)

    def tag(name, *inner):
        return f"<{name}>{''.join(map(str, inner))}</{name}>"

    limits = tag("kspace_encoding_step_1", tag("maximum", last), tag("center", centre))
    parts = space("encoded", encoded), space("recon", shown), tag("encodingLimits", limits)
    parts += tag("trajectory", kind), tag("parallelImaging", tag("calibrationMode", mode))
    root = '<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD">'
    return f"{root}{tag('encoding', *parts)}</ismrmrdHeader>"


def write_ismrmrd(path, xml, readouts):
    """Each readout is its samples (coil, sample), its flag or 0, and some fields of its head."""
    records = np.zeros(len(readouts), [("head", HEAD), ("data", h5py.vlen_dtype("f4"))])
    for k, (samples, flag, fields) in enumerate(readouts):
        records["data"][k] = samples.astype("c8", "C").view("f4").ravel()
        sizes = {"active_channels": len(samples), "number_of_samples": samples.shape[1]}
        for name, value in (sizes | fields | {"flags": (1 << flag) // 2}).items():
            (records["head"]["idx"] if name in COUNTERS.split() else records["head"])[name][k] = (
                value
            )
    with h5py.File(path, "w") as file:
        file["dataset/xml"], file["dataset/data"] = [xml], records


def write_exchange(path, volume, degrees, center, detectors):
    """Counts without noise, under a beam that is brighter at one end."""
    A = ops.Radon(volume.shape, np.radians(degrees), detectors, center=center)
    beam = np.linspace(900, 1400, detectors) + np.zeros((3, len(volume), 1))
    with h5py.File(path, "w") as file:
        group = file.create_group("exchange")
        group.update(data=100 + beam[0] * np.exp(-(A @ volume)), theta=degrees)
        group.update(data_white=100 + beam, data_dark=100 + 0 * beam)
        group["theta"].attrs["units"] = "degrees"
