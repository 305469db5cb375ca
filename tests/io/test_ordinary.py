"""Files as other programs write them."""

import struct

import h5py
import imagecodecs
import numpy as np
import pytest
import scipy.io
import tifffile
from PIL import Image

from gpucs.io import load, text

TABLE = np.arange(12.0).reshape(3, 4) / 8
GREY = (np.add.outer(3 * np.arange(24), 5 * np.arange(32))).astype("u1")


@pytest.mark.parametrize(
    "name, image, options, expected",
    [
        ("a.jpeg", Image.fromarray(GREY), {"quality": 100}, GREY / 255),
        ("a.tif", Image.fromarray(GREY), {"compression": "tiff_lzw"}, GREY),
        ("a.tif", Image.fromarray(GREY > 90), {"compression": "group4"}, GREY > 90),
        ("a.tif", Image.fromarray(GREY).convert("P"), {}, GREY),
        ("a.png", Image.fromarray(GREY).convert("P"), {}, GREY / 255),
    ],
)
def test_what_pillow_writes(tmp_path, name, image, options, expected):
    image.save(tmp_path / name, **options)
    np.testing.assert_allclose(load(tmp_path / name), expected, atol=0.005)


def test_a_thumbnail_and_an_opaque_alpha_are_left_out(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        file.write(GREY[::4, ::4], subfiletype=1, metadata=None)
        file.write(GREY, metadata=None)
    np.testing.assert_array_equal(load(tmp_path / "a.tif"), GREY)
    deep = np.dstack([GREY.astype("u2") * 201, np.full(GREY.shape, 65535, "u2")])
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(deep))
    np.testing.assert_allclose(load(tmp_path / "a.png"), deep[..., 0] / 65535)


def test_structs_cells_and_objects_in_a_mat_file(tmp_path):
    def tagged(kind, body):
        return struct.pack("<II", kind, len(body)) + body.ljust(-(-len(body) // 8) * 8, b"\0")

    path, cell = tmp_path / "a.mat", np.array([None, "words"])
    cell[0] = 2 * TABLE
    scipy.io.savemat(path, {"scan": {"y": TABLE, "more": cell}, "rate": 5.0})
    opaque = [(6, struct.pack("<II", 17, 0)), (1, b"when"), (1, b"MCOS"), (1, b"datetime")]
    path.write_bytes(path.read_bytes() + tagged(14, b"".join(tagged(*part) for part in opaque)))
    np.testing.assert_array_equal(load(f"{path}:scan.y"), TABLE)
    np.testing.assert_array_equal(load(f"{path}:scan/more/1"), 2 * TABLE)
    with pytest.raises(ValueError, match="choose from rate, scan/y, scan/more/1"):
        load(path)


def test_octave(tmp_path):
    np.savetxt(tmp_path / "a.mat", TABLE, header="name: y\ntype: matrix\nrows: 3\ncolumns: 4")
    np.savetxt(tmp_path / "b.mat", TABLE)
    with h5py.File(tmp_path / "c.mat", "w") as file:
        file.create_group("y").attrs["OCTAVE_NEW_FORMAT"] = 1
        file["y/type"], file["y/value"] = np.bytes_("matrix"), TABLE.T
    for name in "abc":
        np.testing.assert_array_equal(load(tmp_path / f"{name}.mat"), TABLE)


def test_links_pairs_and_filters_in_hdf5(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["deep/z"] = np.rec.fromarrays([TABLE, -TABLE], names="Re,Im")
        file["near"], file["lost"] = h5py.SoftLink("/deep/z"), h5py.ExternalLink("gone.h5", "x")
        packed = file.create_dataset(
            "packed", (4,), "f8", compression=301, allow_unknown_filter=True
        )
        packed.id.write_direct_chunk((0,), b"1234")
    np.testing.assert_array_equal(load(f"{path}:near"), TABLE * (1 - 1j))
    for name, cause in (("lost", "link to gone.h5"), ("packed", "filter 301")):
        with pytest.raises(ValueError, match=cause):
            load(f"{path}:{name}")


def test_too_much_text_is_refused_unread(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "MOST_BYTES", 10)
    np.savetxt(tmp_path / "a.csv", TABLE)
    with pytest.raises(ValueError, match="text may have"):
        load(tmp_path / "a.csv")
