"""Non-Cartesian ISMRMRD and Siemens twix, each written by the format's own library."""

import gzip
import struct
from pathlib import Path

import ismrmrd
import nibabel
import numpy as np
import pytest
import twixtools
import zarr
from scipy.spatial.transform import Rotation
from twixtools.mdb import Mdb_local

import gpucs
from gpucs import operators as ops
from gpucs.instruments import read_scan
from gpucs.io import load
from gpucs.priors import TV, LowRank
from tests.instruments.scenes import centred, coil_maps, head, header, write_ismrmrd
from tests.reference import relative

BODY, MAPS = head((32, 32)), coil_maps((32, 32), 4)
SPOKES = np.outer(np.exp(1.9416j * np.arange(48)), np.arange(-32, 32) / 2)[..., None].view(float)
PATIENT = "Doe^Jane"


def write_spokes(readouts, xml=None):
    """Each is its samples, its trajectory, and its counters."""
    with ismrmrd.Dataset("k.h5") as file:
        file.write_xml_header(xml or header((32, 32), (32, 32), 16, 31, "radial"))
        noise = ismrmrd.Acquisition.from_array(np.ones((4, 9), "c8"))
        noise.set_flag(ismrmrd.ACQ_IS_NOISE_MEASUREMENT)
        file.append_acquisition(noise)
        for samples, path, counters in readouts:
            record = ismrmrd.Acquisition.from_array(samples.astype("c8"), path.astype("f4"))
            record.read_dir[:], record.phase_dir[:], record.slice_dir[:] = np.eye(3)
            for name, value in counters.items():
                setattr(record.idx, name, value)
            file.append_acquisition(record)


def along(path, image=BODY, unit=1.0, moved=0.0, maps=MAPS, **counters):
    data = ops.Sense(maps, coords=path + moved) @ image
    return [(data[:, k], path[k] * unit, counters) for k in range(len(path))]


@pytest.mark.parametrize(
    "unit, name",
    [(1, None), (1 / 32, "cycles a pixel"), (np.pi / 16, "radians a pixel"), (1 / 0.064, "metre")],
)
def test_a_trajectory_in_each_unit(run, unit, name):
    write_spokes(along(SPOKES, unit=unit))
    code, _, said = run("reconstruct k.h5 --lam 0.003 --tol 0.05 -o x.nii")
    assert code == 0 and (name in said if name else not said)
    image = nibabel.load("x.nii")
    assert image.header.get_zooms()[:3] == (2, 2, 5)
    assert relative(abs(np.squeeze(image.dataobj)), BODY) < 0.05


def test_an_oversampled_readout_sees_past_the_picture(run):
    wide = head((64, 64))
    xml = header((64, 32), (32, 32), 16, 31, "radial")
    write_spokes(along(2 * SPOKES, wide, 1 / 64, maps=np.ones((1, 64, 64))), xml)
    found = read_scan("k.h5")[0]
    assert found.shape == (32, 32) and relative(found.A @ wide, found.b) < 1e-3


def test_a_stack_of_stars(run):
    volume, xml = (
        head((6, 32, 32)).transpose(1, 2, 0),
        header((32, 32, 6), (32, 32, 6), 16, 31, "radial"),
    )
    readouts = []
    for z in range(6):
        path = np.dstack([SPOKES, np.full(SPOKES.shape[:2], z - 3)])
        each = along(path, volume, maps=np.ones((1, 32, 32, 6)), kspace_encode_step_2=z)
        readouts += [(samples, path[:, :2], counters) for samples, path, counters in each]
    write_spokes(readouts, xml)
    found = read_scan("k.h5")[0]
    assert relative(found.A @ volume, found.b) < 1e-3
    scan = read_scan("k.h5", spokes_per_frame=24)
    assert scan[scan.series[0]].shape == (2, 32, 32, 6)


@pytest.mark.parametrize("flags", ["", "--spokes-per-frame 12"])
def test_delayed_frames_and_echoes(run, scheduler, flags):
    frames, readouts = BODY * np.linspace(1, 1.3, 4)[:, None, None], []
    for time, path in enumerate(SPOKES.reshape(4, 12, 64, 2)):
        for echo in range(2):
            counters = {"contrast": echo, "repetition": 0 if flags else time}
            moved = 0.6 * (path[:, 1:2] - path[:, :1])
            readouts += along(path, frames[time] * np.exp(0.7j * echo), moved=moved, **counters)
    write_spokes(readouts)
    assert "--correct-delays" in run(f"reconstruct k.h5 {flags} --preview -o x.npy")[2]
    line = f"reconstruct k.h5 {flags} --correct-delays --lam 0.003 --tol 0.05"
    assert run(f"{line} --spacing 0.5,1,1 -o x.npy")[0] == 0
    assert run(f"{line} --scheduler {scheduler} -o x.zarr")[0] == 0
    for x, allowed in ((load("x.npy"), 0.06), (zarr.open("x.zarr")["x"][:], 0.1)):
        x = x.reshape(4, 2, 32, 32)
        assert relative(abs(x[:, 1]), frames) < allowed
        assert np.angle(np.vdot(x[:, 0], x[:, 1])) == pytest.approx(0.7, abs=0.01)


def test_cartesian_repetitions_are_one_problem_under_low_rank_or_a_step_in_time(run, rng):
    order, spot = rng.permutation(32), np.hypot(*np.mgrid[-12:20, -18:14]) < 4
    frames, readouts = BODY + np.linspace(0, 1, 6)[:, None, None] * spot, []
    for time, kspace in enumerate(centred(frames[:, None] * MAPS)):
        lines = sorted({15, 16, 17, *order[time::6].tolist()})
        counters = ({"repetition": time, "kspace_encode_step_1": y} for y in lines)
        readouts += [(kspace[..., each["kspace_encode_step_1"]], 0, each) for each in counters]
    write_ismrmrd("k.h5", header((32, 32), (32, 32), 16, 31), readouts)
    line, scan = "reconstruct k.h5 --lam 0.003 --tol 0.05", read_scan("k.h5")
    assert "frames apart" in run(f"{line} -o x.npy")[2]
    apart, joint = relative(abs(load("x.npy")), frames), scan[scan.series[0]]
    ties = {"--spacing 0.2,1,1": TV(spacing=(0.2, 1, 1)), "--prior low-rank": LowRank()}
    for flags, prior in ties.items():
        assert "frames apart" not in run(f"{line} {flags} -o x.npy")[2]
        x = gpucs.solve(joint.A, joint.b, 0.003, prior=prior, tol=0.05).x
        assert relative(load("x.npy"), x) < 1e-4 and relative(abs(x), frames) < apart
    assert "needs frames in time" in run(f"{line} --prior low-rank -o x.zarr")[2]


@pytest.mark.parametrize(
    "readouts, kind, said",
    [
        (lambda: along(SPOKES, unit=300), "radial", "in no usual unit"),
        (lambda: along(SPOKES) + along(SPOKES[:, 4:]), "radial", "different lengths"),
        (lambda: [(v, p[:, :0], c) for v, p, c in along(SPOKES)], "spiral", "pass --trajectory"),
        (lambda: along(SPOKES), "epi", "EPI"),
    ],
)
def test_a_trajectory_that_cannot_be_used(run, readouts, kind, said):
    write_spokes(readouts(), header((32, 32), (32, 32), 16, 31, kind))
    code, _, error = run("reconstruct k.h5 -o x.npy")
    assert code == 2 and "k.h5" in error and said in error


TURN = Rotation.from_rotvec([0.3, -0.5, 0.8])
PROTOCOL = {
    "sKSpace.lBaseResolution": 32,
    "sKSpace.lPhaseEncodingLines": 28,
    "sKSpace.ucDimension": "0x2",
    "sKSpace.ucTrajectory": "0x1",
    "sSliceArray.asSlice[0].dReadoutFOV": 64,
    "sSliceArray.asSlice[0].dPhaseFOV": 56,
    "sSliceArray.asSlice[0].dThickness": 3,
}


def twix_measurement(blocks, protocol):
    lines = "".join(f"{name} = {value}\n" for name, value in protocol.items())
    texts = {
        "Config": f'<ParamString."PatientName"> {{ "{PATIENT}" }}',
        "MeasYaps": f"### ASCCONV BEGIN ###\n{lines}\n### ASCCONV END ###",
    }
    parts = (f"{k}\0".encode() + struct.pack("<I", len(v)) + v.encode() for k, v in texts.items())
    text = b"".join(parts).ljust(2040, b"\0")
    return {"hdr_str": np.frombuffer(struct.pack("<II", 2048, 2) + text, "S1"), "mdb": blocks}


def write_twix(rng, flag=None, **changes):
    """A noise scan, then two slices of two echoes; every second line, and those at the centre."""
    image, blocks = head((32, 28)), []
    kspace = centred(np.pad(coil_maps((32, 28), 4) * image, [(0, 0), (16, 16), (0, 0)]))
    for line, number, echo in np.ndindex(28, 2, 2):
        if line % 2 and abs(line - 14) > 8:
            continue
        block = Mdb_local(kspace[:, 4:, line] * (2 - number) * np.exp(0.7j * echo))
        mdh, place = block.mdh, block.mdh.SliceData.SlicePos
        mdh.Counter.Lin, mdh.Counter.Sli, mdh.Counter.Eco = line, number, echo
        mdh.CenterCol, mdh.CenterLin = 28, 14
        place.Sag, place.Cor, place.Tra = [5, 6, 7] - 4 * number * TURN.apply([0, 0, 1])
        mdh.SliceData.Quaternion[:] = np.roll(TURN.as_quat(), 1)
        for name in filter(None, ["PATREFSCAN" if line % 2 else None, flag]):
            block.add_flag(name)
        blocks.append(block)
    noise, navigator = (Mdb_local(rng.standard_normal((4, 500))) for _ in range(2))
    noise.add_flag("NOISEADJSCAN"), navigator.add_flag("RTFEEDBACK")
    scans = (
        twix_measurement([noise], {}),
        twix_measurement([navigator, *blocks], PROTOCOL | changes),
    )
    twixtools.write_twix(list(scans), "meas.dat")
    return image


@pytest.mark.parametrize("flags", ["", "--whiten"])
def test_twix_round_trip_without_the_patient(run, rng, flags):
    image = write_twix(rng)
    code, out, said = run(f"reconstruct meas.dat {flags} --lam 0.001 --tol 0.05 --json -o x.nii.gz")
    found = nibabel.load("x.nii.gz")
    x = np.asarray(found.dataobj)
    assert code == 0 and x.shape == (32, 28, 2, 2)
    assert relative(abs(x[..., 0]), image[..., None] * [1, 2]) < 0.06
    assert np.angle(np.vdot(x[..., 0], x[..., 1])) == pytest.approx(0.7, abs=0.01)
    phase, readout, normal = TURN.as_matrix().T * [-1, -1, 1]
    assert np.allclose(found.affine[:3, :3].T, [-2 * readout, -2 * phase, 4 * normal], atol=1e-4)
    assert np.allclose(found.affine @ [16, 14, 1, 1], [-5, -6, 7, 1], atol=1e-3)
    assert PATIENT.encode() in Path("meas.dat").read_bytes()
    assert "Doe" not in out + said + str(gzip.decompress(Path("x.nii.gz").read_bytes()))


@pytest.mark.parametrize(
    "changes, said",
    [
        ({"sFastImaging.lEPIFactor": 28}, "EPI"),
        ({"flag": "REFLECT"}, "EPI"),
        ({"sSliceAcceleration.lMultiBandFactor": 2}, "multiband"),
        ({"flag": "SLICE_ACCEL_REFSCAN"}, "multiband"),
        ({"sKSpace.ucTrajectory": "0x2"}, "not Cartesian"),
        ({"sKSpace.lBaseResolution": 0}, "lacks sKSpace.lBaseResolution"),
        ({}, "truncated"),
    ],
)
def test_twix_of_another_kind_is_refused(run, rng, changes, said):
    write_twix(rng, **changes)
    if not changes:
        Path("meas.dat").write_bytes(Path("meas.dat").read_bytes()[:-9000])
    code, _, error = run("reconstruct meas.dat -o x.npy")
    assert code == 2 and "meas.dat" in error and said in error


def test_text_in_a_dat_file_stays_text(run):
    np.savetxt("numbers.dat", BODY)
    assert np.array_equal(load("numbers.dat"), BODY)
    assert "--operator" in run("reconstruct numbers.dat -o x.npy")[2]
