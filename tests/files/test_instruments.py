"""Each instrument's files, read without a reconstruction."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dgm_tomo import InputError
from dgm_tomo.files.angle_lists import read_angles
from dgm_tomo.files.contents import Cone
from dgm_tomo.files.formats import contents_of
from dgm_tomo.inputs.opening import open_input
from dgm_tomo.options import Options
from tests.files import instruments

FRAMES = np.random.default_rng(0).integers(1, 6e4, (5, 9, 12)).astype(np.uint16)
DEGREES = 2.5 * np.arange(5)
FEI_LOG = "".join(
    f"01/02/20 10:00:00   {line}\n"
    for line in (
        *("Max negative tilt [°]: -8.00", "Max positive tilt [°]: 6.00", "Linear tilt scheme applied:"),
        *("Low tilt step [°]: 2.00", "High tilt switch [°]: 80.00", "High tilt step [°]: 1.00"),
    )
)
WRITERS = {
    "nikon": lambda folder: instruments.nikon(folder, FRAMES, 2.5),
    "skyscan": lambda folder: instruments.skyscan(folder, FRAMES, 2.5),
    "zeiss": lambda folder: instruments.zeiss(folder / "a.txrm", FRAMES, DEGREES),
    "mrc": lambda folder: instruments.mrc(folder / "a.mrc", FRAMES),
}


def opened(path):
    return contents_of(path, wants_angles=True)


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    paths = {name: write(tmp_path_factory.mktemp(name)) for name, write in WRITERS.items()}
    for name, text in {"a.mdoc": instruments.mdoc(DEGREES), "fei.txt": FEI_LOG}.items():
        (paths.setdefault(name, tmp_path_factory.mktemp("text") / name)).write_text(text, encoding="utf-8")
    return {name: (path, path.read_bytes()) for name, path in paths.items()}.get


@pytest.mark.parametrize("name", ["nikon", "skyscan", "zeiss"])
def test_a_lab_scan_brings_its_geometry(tmp_path, name):
    found = opened(WRITERS[name](tmp_path))
    assert (found.cone, found.pixel_size, found.length_unit) == (Cone(30, 90), 1, "mm")
    assert (found.angles.tolist(), found.angle_unit, found.notices) == (DEGREES.tolist(), "deg", [])
    np.testing.assert_array_equal(found.frames.read([3, 1], [0, 4, 5]), FRAMES[[3, 1]][:, [0, 4, 5]])


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("part 2.ang", "Projection:Angle(deg)\n" + "".join(f"{k + 1}: {3 * k:.3f}\n" for k in range(6))),
        (
            "_ctdata.txt",
            "Projections\tFrames per projection\tExposure(ms)\n5\t1\t708\nProjection\tAngle(deg)\tTime(s)\n"
            + "".join(f"{k + 1}\t{3 * k:.3f}\t{0.7 * k:.1f}\n" for k in range(5)),
        ),
    ],
)
def test_nikons_list_wins_over_its_step_and_a_folder_stands_for_its_file(tmp_path, name, text):
    WRITERS["nikon"](tmp_path)
    (tmp_path / name).write_text(text)
    assert opened(tmp_path).angles.tolist() == [0, 3, 6, 9, 12]
    (tmp_path / name).write_text("".join(text.splitlines(True)[:-2]))
    with pytest.raises(InputError, match="angles, but"):
        opened(tmp_path)


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (lambda f: instruments.nikon(f, FRAMES, 1, DetectorPixelSizeY=2), "not square"),
        (lambda f: instruments.nikon(f, FRAMES, 1, Projections=7), "lacks 2 of them, from number 6"),
        (lambda f: instruments.nikon(f, FRAMES, 1, Projections=10**12), "Projections .* up to"),
        (lambda f: instruments.nikon(f, FRAMES, 1, DetectorPixelsX=24), "binned or cropped"),
        (lambda f: instruments.nikon(f, FRAMES, 1, SrcToObject=None), "no SrcToObject"),
        (lambda f: instruments.nikon(f, FRAMES, 1, SrcToObject=200), "less than"),
        (lambda f: instruments.skyscan(f, FRAMES, 1, {"Scanning Trajectory": "SADDLE"}), "saddle"),
        (lambda f: instruments.skyscan(f, FRAMES, 1, {"Number of connected scans": 3}), "stitched"),
        (lambda f: instruments.skyscan(f, FRAMES, "fast"), "Rotation Step .* 'fast'"),
        (
            lambda f: instruments.zeiss(
                f / "a.txrm", FRAMES, DEGREES, None, {"ImageInfo/ImageWidth": np.int32(2**30)}
            ),
            "claims",
        ),
    ],
)
def test_what_is_unsupported_or_unsound_is_refused_by_name(tmp_path, write, cause):
    path = write(tmp_path)
    with pytest.raises(InputError, match=cause) as refusal:
        opened(path)
    assert path.name in str(refusal.value)


@given(
    name=st.sampled_from(["nikon", "skyscan", "a.mdoc", "fei.txt"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "  \n\n"]),
    equals=st.sampled_from(["=", " = ", "=\t"]),
    commas=st.booleans(),
)
def test_any_way_of_saving_a_text_gives_the_same_angles(written, name, encoding, newline, equals, commas):
    path, content = written(name)
    text = content.decode().replace("\n", newline).replace("=", equals)
    path.write_bytes((text.replace(".", ",") if commas else text).encode(encoding))
    angles = read_angles(path)[0] if "." in name else opened(path).angles
    assert angles.tolist() == (list(range(-8, 7, 2)) if name == "fei.txt" else DEGREES.tolist())


@pytest.mark.parametrize("name", [*WRITERS, "a.mdoc", "fei.txt"])
@given(place=st.floats(0, 1), junk=st.binary(max_size=8), is_cut=st.booleans(), in_header=st.booleans())
def test_a_damaged_file_is_read_or_named_in_a_clear_error(written, name, place, junk, is_cut, in_header):
    path, content = written(name)
    start = int(place * (min(len(content), 100) if in_header else len(content)))
    path.write_bytes(content[:start] + (b"" if is_cut else junk + content[start + len(junk) :]))
    try:
        if "." in name:
            assert np.isfinite(read_angles(path)[0]).all()
        else:
            frames = opened(path).frames
            last = frames.read([frames.shape[0] - 1], range(frames.shape[1]))
            assert last.shape[1:] == frames.shape[1:]
    except InputError as error:
        assert path.name in str(error)


@pytest.mark.parametrize("name", ["a.rawtlt", "a.tlt", "a.mdoc", "a.mrc.mdoc"])
def test_an_mrc_stack_finds_its_angles(tmp_path, name):
    (tmp_path / name).write_text(
        instruments.mdoc(DEGREES / 2) if "mdoc" in name else "\n".join(map(str, DEGREES / 2))
    )
    found = opened(instruments.mrc(tmp_path / "a.mrc", FRAMES, 18))
    assert (found.angles.tolist(), found.angle_unit) == ((DEGREES / 2).tolist(), "deg")
    assert (found.pixel_size, found.length_unit) == (1.8, "nm")
    np.testing.assert_array_equal(found.frames.read([4], [2, 7]), FRAMES[[4]][:, [2, 7]])


def test_a_cut_off_mrc_stack_is_refused(tmp_path):
    path = WRITERS["mrc"](tmp_path)
    path.write_bytes(path.read_bytes()[:-1])
    with pytest.raises(InputError, match="cut off"):
        opened(path)


@pytest.mark.parametrize(
    ("name", "text", "angles"),
    [
        ("a.txt", FEI_LOG.replace("80.00", "4.00"), [-8, -7, -6, -5, -4, -2, 0, 2, 4, 5, 6]),
        ("a.csv", "index,angle,time\n,deg,s\n0,-3.5,2.1\n1,0.5,2.4\n2,4.5,2.7\n", [-3.5, 0.5, 4.5]),
        (
            "a.pcp",
            "ImgNr\tRotPos\tU\tI\tMeanGV\tDevGV\tUse\tCValue\tXDShift\tTime\n"
            + "".join(
                f"{k + 1}\t{k / 2}\t90\t{80 + k}\t5{k}.1\t3.{k}\t1\t0.0\t{k % 2}\t2020-01-02 10:00:0{k}\n"
                for k in range(3)
            ),
            [0, 0.5, 1],
        ),
    ],
)
def test_other_instruments_angle_files(tmp_path, name, text, angles):
    (tmp_path / name).write_text(text, encoding="cp1252")
    values, unit = read_angles(tmp_path / name)
    assert (values.tolist(), unit) == (angles, "deg")


@pytest.mark.parametrize(
    ("name", "start", "kind"),
    [
        ("a.dm3", b"\0\0\0\3", "DM3"),
        ("a.mat", b"MATLAB 5.0", "MAT"),
        ("a.jpg", b"\xff\xd8\xff", "JPEG"),
        ("a.tif", b"\xff\xd8\xff", "JPEG"),
    ],
)
def test_a_foreign_format_is_named_with_a_way_to_convert_it(tmp_path, name, start, kind):
    (tmp_path / name).write_bytes(start + bytes(300))
    for path in {tmp_path / name, tmp_path / name if "tif" in name else tmp_path}:
        with pytest.raises(InputError, match=f"{kind} format.*(TIFF|tifffile)"):
            opened(path)


def test_real_files(scans):
    chip = opened(scans / "vendor-files/chip.txrm")
    assert (chip.frames.shape, chip.cone, chip.flats) == ((7, 256, 256), None, None)
    assert (round(chip.pixel_size, 4), chip.length_unit, round(chip.angles[0])) == (0.1558, "um", -45)
    assert read_angles(scans / "vendor-files/frames.mdoc")[0].tolist() == [-0.000488] * 2
    with pytest.raises(InputError, match=r"3142 projections .* has none"):
        opened(scans / "vendor-files/radiogram.xtekct")


@pytest.mark.parametrize(
    "write",
    [
        lambda f: instruments.nikon(f, FRAMES, 1, HelicalScan=1),
        lambda f: instruments.skyscan(f, FRAMES, 1, {"Scanning Trajectory": "SPIRAL"}),
        lambda f: instruments.zeiss(
            f / "a.txrm", FRAMES, DEGREES, None, {"ImageInfo/YPosition": np.float32(400 * DEGREES)}
        ),
    ],
)
def test_a_helix_whose_file_does_not_say_its_pitch_needs_the_flag(tmp_path, write):
    with pytest.raises(InputError, match=r"helical.*give --pitch"):
        open_input(path := write(tmp_path), Options())
    assert open_input(path, Options(pitch=2)).source.geometry.pitch == 2
