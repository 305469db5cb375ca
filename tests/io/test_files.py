import shutil
import struct
import subprocess
import zlib

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
import tifffile
from hypothesis import given
from hypothesis.extra import numpy as arrays
from PIL import Image

from gpucs.io import load, save, writing
from gpucs.io.reading import describe

CUBE = (np.arange(24) + 1j * np.arange(24)[::-1]).reshape(2, 3, 4).astype("c8")


@given(arrays.array_shapes(min_dims=2, max_dims=4, min_side=2, max_side=5))
@pytest.mark.parametrize("suffix", [".npy", ".MAT", ".cfl", ".CFL", ".tiff"])
def test_round_trip_whole_and_in_slices(tmp_path, suffix, shape):
    values = (np.random.default_rng(0).random(shape) * (1 + 2j)).astype("c8")
    save(path := tmp_path / f"a{suffix}", values)
    np.testing.assert_array_equal(load(path), values)
    np.testing.assert_array_equal(describe(path)[1], values[1])
    np.testing.assert_array_equal(describe(path)[:, 1], values[:, 1])


def write_v73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        pairs = np.rec.fromarrays([CUBE.T.real, CUBE.T.imag], names="real,imag")
        file.create_dataset("k", data=pairs).attrs["MATLAB_class"] = np.bytes_("single")
        file.create_dataset("note", data=np.uint16([104])).attrs["MATLAB_class"] = np.bytes_("char")
        group = file.create_group("S")
        group.attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_sparse=3)
        group.update(data=[5.0], ir=np.uint64([2]), jc=np.uint64([0, 0, 1]))
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def test_matlab_v73(tmp_path):
    write_v73(path := tmp_path / "a.mat")
    np.testing.assert_array_equal(load(f"{path}:k"), CUBE)
    np.testing.assert_array_equal(describe(f"{path}:k")[:, 2], CUBE[:, 2])
    np.testing.assert_array_equal(load(f"{path}:S").toarray(), [[0, 0], [0, 0], [0, 5]])
    with pytest.raises(ValueError, match="several variables; choose from S, k,"):
        load(path)


def test_variables(tmp_path):
    np.savez(tmp_path / "a.npz", first=CUBE, second=CUBE.real)
    scipy.io.savemat(tmp_path / "a.mat", {"first": CUBE, "second": 1, "title": "words"})
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update(first=CUBE, second=[1])
    for name in ("a.npz", "a.mat", "a.h5"):
        np.testing.assert_array_equal(load(f"{tmp_path / name}:first"), CUBE)
        for source in (name, f"{name}:third"):
            with pytest.raises(ValueError, match="choose from first, second,"):
                load(tmp_path / source)
    sp.save_npz(tmp_path / "s.npz", sp.csr_array(CUBE[0]))
    np.testing.assert_array_equal(load(tmp_path / "s.npz").toarray(), CUBE[0])


def test_pictures(tmp_path, rng):
    levels = rng.integers(0, 65536, (4, 5, 3), dtype=np.uint16)
    for name, values in {
        "grey8": levels[..., 0].astype("u1"),
        "grey16": levels[..., 0],
        "rgb8": levels.astype("u1"),
    }.items():
        Image.fromarray(values).save(path := tmp_path / f"{name}.PNG")
        np.testing.assert_allclose(load(path), values / np.iinfo(values.dtype).max)
        assert describe(path).colour == (name == "rgb8")

    def chunk(kind, body):
        return (
            struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))
        )

    rows = zlib.compress(b"".join(b"\0" + row.astype(">u2").tobytes() for row in levels))
    header = chunk(b"IHDR", struct.pack(">IIBBBBB", 5, 4, 16, 2, 0, 0, 0))
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + header + chunk(b"IDAT", rows) + chunk(b"IEND", b""))
    np.testing.assert_allclose(load(path), levels / 65535)
    save(path, [[0.0, 1e-3], [2e-3j, 5e-3]])
    np.testing.assert_allclose(load(path), [[0, 0.2], [0.4, 1]])


def test_a_tiff_written_page_by_page(tmp_path):
    for page in CUBE.real:
        tifffile.imwrite(tmp_path / "a.tif", page, append=True)
    np.testing.assert_array_equal(load(tmp_path / "a.tif"), CUBE.real)


@pytest.mark.skipif(not shutil.which("bart"), reason="needs BART, Debian's package bart")
def test_bart_reads_ours_and_we_read_its(tmp_path):
    save(tmp_path / "ours.cfl", CUBE)
    subprocess.run(["bart", "transpose", "0", "2", "ours", "theirs"], cwd=tmp_path, check=True)
    assert "# Command" in (tmp_path / "theirs.hdr").read_text()
    np.testing.assert_array_equal(load(tmp_path / "theirs"), CUBE.T)


@pytest.mark.parametrize("share", [0, 0.1, 0.5, 0.9])
@pytest.mark.parametrize("suffix", [".npy", ".npz", ".mat", ".h5", ".cfl", ".tif", ".png"])
def test_a_truncated_file_is_refused(tmp_path, suffix, share, rng):
    path, values = (
        tmp_path / f"a{suffix}",
        rng.random((40, 40) if suffix == ".png" else (5, 40, 40)),
    )
    if suffix == ".npz":
        np.savez(path, values)
    elif suffix == ".h5":
        with h5py.File(path, "w") as file:
            file["x"] = values
    else:
        save(path, values)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(ValueError, match=f"Cannot read .*a{suffix}"):
        describe(path)


def test_a_header_that_claims_too_much(tmp_path):
    with open(tmp_path / "a.npy", "wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f8", "fortran_order": False, "shape": (10**7,) * 2}
        )
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("x", (10**7,) * 2, float, chunks=(9, 9))
    for name in ("a.npy", "a.h5"):
        with pytest.raises(ValueError, match="header claims"):
            load(tmp_path / name)


def test_nothing_is_unpickled(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}]))
    np.savez(tmp_path / "a.npz", np.array([{}]))
    for name in ("a.npy", "a.npz"):
        with pytest.raises(ValueError, match="pickled"):
            load(tmp_path / name)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    save(path := tmp_path / "a.npy", CUBE)
    with pytest.raises(ZeroDivisionError):
        writing.write_atomically({path: lambda file: file.write(b"half") / 0})
    np.testing.assert_array_equal(load(path), CUBE)
    assert list(tmp_path.iterdir()) == [path]
