import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st

import dgm_tomo as dt
from dgm_tomo.files.readers.folders import image_series
from dgm_tomo.files.readers.tiff import TiffFrames
from tests.cases import write

DATA = np.random.default_rng(0).integers(0, 100, (5, 20, 24)).astype(np.uint16)


def read(*paths):
    frames = TiffFrames(list(paths))
    return frames.read(range(frames.shape[0]), range(frames.shape[1]))


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("tiff") / "stack.TIF"


@given(
    dtype=st.sampled_from(["u1", "i1", "u2", "i2", "u4", "i4", "f4", "f8"]),
    pages=st.integers(1, 5),
    rows=st.lists(st.integers(0, 19), min_size=1, unique=True).map(sorted),
    options=st.fixed_dictionaries(
        {
            "byteorder": st.sampled_from("<>"),
            "compression": st.sampled_from([None, None, "lzw", "deflate", "zstd", "packbits"]),
            "tile": st.sampled_from([None, (16, 16)]),
            "rowsperstrip": st.sampled_from([None, 3]),
            "bigtiff": st.booleans(),
            "ome": st.booleans(),
        }
    ),
)
def test_any_part_of_any_encoding_reads_the_same(path, dtype, pages, rows, options):
    frames = TiffFrames([write(path, DATA[:pages].astype(dtype), **options)])
    assert frames.shape == (pages, 20, 24)
    np.testing.assert_array_equal(frames.read([pages - 1, 0], rows), DATA[[pages - 1, 0]][:, rows])


@given(
    share=st.floats(0, 1),
    options=st.sampled_from(
        [{}, {"metadata": None}, {"compression": "lzw", "metadata": None}, {"imagej": True, "truncate": True}]
    ),
)
def test_a_cut_off_file_is_refused_or_whole(path, share, options):
    content = write(path, DATA, **options).read_bytes()
    path.write_bytes(content[: int(share * len(content))])
    try:
        np.testing.assert_array_equal(read(path), DATA)
    except dt.InputError as error:
        assert "stack.TIF" in str(error)


@pytest.mark.parametrize(
    "options", [{"imagej": True}, {"imagej": True, "truncate": True}, {"truncate": True}]
)
def test_a_stack_behind_a_single_directory(tmp_path, options):
    np.testing.assert_array_equal(read(write(tmp_path / "a.tif", DATA, **options)), DATA)


@pytest.mark.parametrize("dtype", ["i8", "u8", "f2"])
def test_rarer_types(tmp_path, dtype):
    np.testing.assert_array_equal(read(write(tmp_path / "a.tif", DATA.astype(dtype))), DATA)


@pytest.mark.parametrize("count", [3, 4])
@pytest.mark.parametrize("compression", [None, "lzw"])
def test_slices_saved_as_colour_planes_are_slices(tmp_path, count, compression):
    options = {"photometric": "rgb", "planarconfig": "separate", "compression": compression}
    np.testing.assert_array_equal(read(write(tmp_path / "a.tif", DATA[:count], **options)), DATA[:count])


def test_what_is_no_stack_is_refused_by_name(tmp_path):
    write(tmp_path / "colour.tif", np.zeros((8, 8, 3), np.uint8), photometric="rgb")
    write(tmp_path / "size.tif", DATA[0])
    write(tmp_path / "size.tif", DATA[0, 1:], append=True)
    write(tmp_path / "axes.tif", np.zeros((2, 5, 8, 8), np.float32))
    write(tmp_path / "type.tif", DATA * 1j)
    (tmp_path / "read.tif").write_text("no picture")
    for cause in "colour", "size", "axes", "type", "read":
        with pytest.raises(dt.InputError, match=f"{cause}.tif .*{cause}"):
            read(tmp_path / f"{cause}.tif")


@pytest.mark.parametrize("compression", [None, "lzw"])
@pytest.mark.parametrize("side", [9000, 2**31])
def test_a_header_that_claims_too_much_is_refused_before_reading(tmp_path, side, compression):
    with tifffile.TiffFile(write(tmp_path / "a.tif", DATA[0], compression=compression), mode="r+") as tiff:
        for tag in "ImageWidth", "ImageLength":
            tiff.pages.first.tags[tag].overwrite(side)
    with pytest.raises(dt.InputError, match="claims"):
        TiffFrames([tmp_path / "a.tif"])


def test_other_programs_files(scans):
    paths = sorted((scans.parent / "tiff-samples").glob("*.tif*"))
    if not paths:
        pytest.skip("no tiff-samples beside DGM_TOMO_SCANS")
    for path in paths:
        if path.name == "BigTIFFMotorola.tif":
            with pytest.raises(dt.InputError, match="colour"):
                read(path)
        else:
            np.testing.assert_array_equal(read(path).squeeze(), tifffile.imread(path))


def test_a_folder_is_read_in_numeric_order_without_its_strays(tmp_path):
    names = [f"s_{k}.tif" for k in range(1, 13)]
    for name in names:
        (tmp_path / name).touch()
    assert image_series(tmp_path) == ([tmp_path / name for name in names], [], [])
    strays = ["flat_1.tif", "overview.tif", "scan.log", "._s_1.tif"]
    for name in strays:
        (tmp_path / name).touch()
    (tmp_path / names.pop(6)).unlink()
    series, left_out, (missing,) = image_series(tmp_path)
    assert [path.name for path in series] == names
    assert {path.name for path in left_out} == set(strays)
    assert "numbers 7" in missing.text
    assert image_series(tmp_path / "s_1*.tif")[0][-1].name == "s_12.tif"


def test_two_series_in_a_folder_are_not_mixed(tmp_path):
    for name in "a_1", "a_2", "b_1", "b_2":
        (tmp_path / f"{name}.tif").touch()
    with pytest.raises(dt.InputError, match="glob"):
        image_series(tmp_path)
