"""Folders as scanners leave them, PNG and NumPy files, and headers that claim too much."""

import os
import struct
import tracemalloc
import zlib

import h5py
import numpy as np
import olefile
import pytest
from PIL import Image

from dgm_tomo import InputError
from dgm_tomo.files.formats import contents_of
from dgm_tomo.files.frames import Shifted
from tests.cases import write
from tests.files import instruments

FRAMES = np.random.default_rng(0).integers(2e4, 4e4, (12, 9, 14)).astype(np.uint16)


def opened(path):
    return contents_of(path, wants_angles=True)


def everything_in(frames):
    return frames.read(range(frames.shape[0]), range(frames.shape[1]))


def folder_with(folder, **levels):
    for k, frame in enumerate(FRAMES):
        write(folder / f"ct5s_{k}.tif", frame)
    for name, level in levels.items():
        for k in range(8):
            write(folder / f"{name}_{k}.tif", np.full(FRAMES.shape[1:], level, np.uint16))
    return folder


@pytest.mark.parametrize(
    ("flat", "dark"),
    [("ob", "dc"), ("Flat", "Dark"), ("ct5s_openbeam", "ref_dark"), ("DC12_flat", "DC12_dark")],
)
def test_flats_and_darks_among_the_views_are_used(tmp_path, flat, dark):
    found = opened(folder_with(tmp_path, **{flat: 50_000, dark: 100}))
    np.testing.assert_array_equal(everything_in(found.frames), FRAMES)
    assert (everything_in(found.flats).mean(), everything_in(found.darks).mean()) == (50_000, 100)
    assert (found.notices, found.flats.shape[0]) == ([], 8)


def test_flats_from_after_the_scan_are_dated_so(tmp_path):
    found = opened(folder_with(tmp_path, flat_after=45_000, flat_before=50_000))
    assert everything_in(found.flats)[[0, -1], 0, 0].tolist() == [50_000, 45_000]
    assert found.views_before_flats == [0] * 8 + [12] * 8


def test_a_name_alone_makes_no_flat_or_dark(tmp_path):
    found = opened(folder_with(tmp_path, ob=100, dc=50_000))
    assert (found.flats, found.darks, [notice.code for notice in found.notices]) == (
        None,
        None,
        ["stray-files"],
    )


def test_the_measured_folder_with_its_flats_and_darks(scans):
    found = opened(scans / "beads")
    assert [own.shape[0] for own in (found.frames, found.flats, found.darks)] == [376, 10, 10]


def test_joined_stacks_get_a_warning(tmp_path):
    for name in "a_1", "a_2":
        write(tmp_path / f"{name}.tif", FRAMES)
    assert [notice.code for notice in opened(tmp_path / "a_*.tif").notices] == ["joined-stacks"]


def test_skyscans_optical_axis_counts_from_the_last_row(tmp_path):
    assert opened(instruments.skyscan(tmp_path, FRAMES, 2, {"Optical Axis (line)": 2})).cone.middle_row == 6


def test_only_a_skyscan_with_an_arc_file_may_count_one_more(tmp_path):
    path = instruments.skyscan(tmp_path, FRAMES, 2, {"Number Of Files": 13})
    with pytest.raises(InputError, match="lacks 1"):
        opened(path)
    write(tmp_path / "bone1_arc.tif", FRAMES[0])
    assert len(opened(path).angles) == 12


def test_a_connected_scans_parts_are_read_and_its_master_names_them(tmp_path):
    master = instruments.skyscan(tmp_path, FRAMES, 2, {"Number of connected scans": 2})
    for part in 0, 1:
        master.with_stem(f"bone1~0{part}").write_text(master.read_text().replace("=bone1", f"=bone1~0{part}"))
        for k, frame in enumerate(FRAMES):
            write(tmp_path / f"bone1~0{part}{k:08d}.tif", frame + part)
    np.testing.assert_array_equal(everything_in(opened(tmp_path / "bone1~01.log").frames), FRAMES + 1)
    with pytest.raises(InputError, match=r"bone1~00\.log, bone1~01\.log"):
        opened(master)


@pytest.mark.parametrize(("make", "ending"), [(instruments.skyscan, "_rectmp"), (instruments.nikon, "_01")])
def test_a_reconstruction_programs_copy_is_no_second_scan(tmp_path, make, ending):
    path = make(tmp_path, FRAMES, 2)
    path.with_stem(path.stem + ending).write_text(path.read_text())
    assert opened(tmp_path).sidecars == [path]


@pytest.mark.parametrize("first", [0, 40])
def test_nikons_initial_angle_is_added_to_a_list_that_lacks_it(tmp_path, first):
    path = instruments.nikon(tmp_path, FRAMES, 1, InitialAngle=40)
    rows = "".join(f"{k + 1}\t{first + 3 * k:.3f}\t{0.7 * k:.1f}\n" for k in range(12))
    (tmp_path / "_ctdata.txt").write_text("Projection\tAngle(deg)\tTime(s)\n" + rows)
    assert opened(path).angles.tolist() == list(range(40, 76, 3))


@pytest.mark.parametrize(("name", "code_page"), [("試料表", "cp932"), ("样品", "gbk"), ("образец", "cp1251")])
def test_nikons_name_in_the_scanners_code_page(tmp_path, name, code_page):
    path = instruments.nikon(tmp_path, FRAMES, 1, Name="NAME")
    path.write_bytes(path.read_text().replace("NAME", name).encode(code_page))
    for old in tmp_path.glob("*.tif"):
        old.rename(old.with_name(old.name.replace("part 2", name)))
    assert opened(path).frames.shape == FRAMES.shape


def test_a_zeiss_file_is_parsed_once_and_read_by_rows(tmp_path, monkeypatch):
    frames = np.random.default_rng(0).integers(1, 6e4, (4, 70, 90)).astype(np.uint16)
    found = opened(instruments.zeiss(tmp_path / "a.txrm", frames, np.arange(4))).frames
    monkeypatch.delattr(olefile, "OleFileIO")
    shifted = Shifted(found, np.array([[2.0, -3.0]] * 4), None)
    np.testing.assert_allclose(shifted.read([2], [9, 50])[0, :, :-3], frames[2, [7, 48], 3:], atol=0.05)


def test_the_measured_zeiss_frames_are_their_streams(scans):
    with olefile.OleFileIO(path := scans / "vendor-files/chip.txrm") as file:
        expected = [
            np.frombuffer(file.openstream(f"ImageData1/Image{k + 1}").read(), "<u2") for k in range(7)
        ]
    np.testing.assert_array_equal(everything_in(opened(path).frames).reshape(7, -1), expected)


@pytest.mark.parametrize("frames", [FRAMES, np.uint8(FRAMES >> 8)])
def test_a_png_series(tmp_path, frames):
    for k, frame in enumerate(frames):
        Image.fromarray(frame).save(tmp_path / f"p{k}.png")
    write(tmp_path / "volume.tif", FRAMES)  # an earlier output
    for path in tmp_path, tmp_path / "p*.png":
        np.testing.assert_array_equal(everything_in(opened(path).frames), frames)
    Image.new("RGB", (14, 9)).save(tmp_path / "p3.png")
    with pytest.raises(InputError, match=r"p3\.png is a colour image"):
        opened(tmp_path)


@pytest.mark.parametrize("array", [FRAMES, np.asfortranarray(FRAMES), FRAMES.astype(">f8"), FRAMES[0].T])
def test_a_numpy_file(tmp_path, array):
    np.save(tmp_path / "a.npy", array)
    np.testing.assert_array_equal(everything_in(opened(tmp_path / "a.npy").frames).squeeze(), array)


def huge_hdf5(path, name="exchange/data", **how):
    with h5py.File(path, "w") as file:
        file.create_dataset(name, (1000, 30_000, 30_000), "u2", **how)


def huge_virtual(path):
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("exchange/data", h5py.VirtualLayout((1000, 30_000, 30_000), "u2"))


def huge_angles(path):
    with h5py.File(path, "w") as file:
        file["exchange/data"] = FRAMES
        file.create_dataset("exchange/theta", (10**10,), "f4")


def huge_npy(path):
    with path.open("wb") as file:
        header = {"descr": "<u2", "fortran_order": False, "shape": (1000, 9000, 9000)}
        np.lib.format.write_array_header_1_0(file, header)


def huge_png(path):
    Image.fromarray(FRAMES[0]).save(path)
    content = path.read_bytes()
    header = b"IHDR" + struct.pack(">II", 30_000, 30_000) + content[24:29]
    path.write_bytes(content[:12] + header + struct.pack(">I", zlib.crc32(header)) + content[33:])


def huge_mrc(path):
    content = instruments.mrc(path, FRAMES).read_bytes()
    path.write_bytes(struct.pack("<3i", 9000, 9000, 1000) + content[12:])


def huge_tiff(path):
    import tifffile

    tifffile.imwrite(path, shape=(9000, 9000), dtype="u2")
    os.truncate(path, 2000)


@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("a.h5", huge_hdf5),
        ("a.h5", lambda path: huge_hdf5(path, chunks=(1, 100, 100), compression="gzip")),
        ("a.nxs", lambda path: huge_hdf5(path, "entry/instrument/detector/data")),
        ("a.h5", huge_virtual),
        ("a.h5", huge_angles),
        ("a.npy", huge_npy),
        ("a.png", huge_png),
        ("a.mrc", huge_mrc),
        ("a.tif", huge_tiff),
    ],
)
def test_a_header_that_claims_more_than_the_file_holds_is_refused_unread(tmp_path, name, make):
    make(tmp_path / name)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=f"{name}.*claims"):
            opened(tmp_path / name)
        assert tracemalloc.get_traced_memory()[1] < 3e7
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(("content", "cause"), [(b"", "is empty"), (b"hello", "not an HDF5 file")])
def test_a_file_that_is_no_hdf5_is_called_by_its_name(tmp_path, content, cause):
    (tmp_path / "a.h5").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        opened(tmp_path / "a.h5")
