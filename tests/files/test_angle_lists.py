import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dgm_tomo as dt
from dgm_tomo.files.angle_lists import read_angles


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("angles") / "angles.txt"

    def read(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_angles(path)

    return read


@given(
    values=st.lists(st.integers(-360_000, 360_000), min_size=4, max_size=30, unique=True),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n", "  # view\n"]),
    header=st.sampled_from(["", "angle\n", "# scan 12\n", "Tilt series of 3 May\n\n"]),
    shape=st.sampled_from(["column", "row", "indexed"]),
    style=st.sampled_from(
        [(".", ","), (".", ", "), (".", " "), (".", "\t"), (",", ";"), (",", "\t"), (",", " ")]
    ),
)
def test_any_way_of_saving_gives_the_same_angles(read, values, encoding, newline, header, shape, style):
    point, separator = style
    fields = [f"{value / 1000:.3f}".replace(".", point) for value in values]
    lines = {"column": fields, "row": [separator.join(fields)]}.get(shape)
    lines = lines or [f"{k}{separator}{field}" for k, field in enumerate(fields, 1)]
    assert read((header + newline.join(lines)).encode(encoding))[0].tolist() == [v / 1000 for v in values]


@given(st.binary(max_size=60) | st.text("0123456789.,;-e \t\n#na", max_size=40))
def test_any_content_gives_finite_angles_or_a_clear_error(read, content):
    try:
        assert np.isfinite(read(content)[0]).all()
    except dt.InputError as error:
        assert "angles.txt" in str(error)


@pytest.mark.parametrize(
    ("text", "angles", "unit"),
    [
        ("0,0\n1,2\n2,4\n3,6\n", [0, 2, 4, 6], None),
        ("0,0\n0,5\n1,0\n1,5\n", [0, 0.5, 1, 1.5], None),
        ("0,0\n1,0\n2,0\n", [0, 1, 2], None),
        ("0,000\n1,006\n2,011\n", [0, 1.006, 2.011], None),
        ("0\n0,5\n1\n1,5\n", [0, 0.5, 1, 1.5], None),
        ("１.５º\n2.5º\n", [1.5, 2.5], "deg"),
        ("0,np.float64(-90.0)\n1,np.float64(-88.5)\n", [-90, -88.5], None),
        ("index,angle\n0,-1°30'\n1,2°15'18\"\n", [-1.5, 2.255], "deg"),
        (",0\n0,-90.0\n1,-88.5\n", [-90, -88.5], None),
        (",theta\n0,0\n1,2\n2,4\n", [0, 2, 4], None),
        ("[ 0.   1.5  3.\n  4.5  6. ]", [0, 1.5, 3, 4.5, 6], None),
        ("array([0. , 1.5,\n       3. ], dtype=float32)", [0, 1.5, 3], None),
        ("0,45,90,135", [0, 45, 90, 135], None),
        ("1 0\n2 1\n3 2\n", [0, 1, 2], None),
        ("index,angle (rad),time\n0,0.1,5.5\n1,0.3,6.5\n", [0.1, 0.3], "rad"),
        ('"file","theta"\n"a_1.tif","−10.5°"\n"a_2.tif","1e1°"\n', [-10.5, 10], "deg"),
    ],
)
def test_awkward_files(read, text, angles, unit):
    values, named = read(text)
    assert (values.tolist(), named) == (angles, unit)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0\n1\nnan\n3\n", "line 3"),
        ("nan\n1\n2\n", "line 1"),
        ("0\n1\n#N/A\n3\n", "line 3"),
        ("0\n\n1O\n3\n", "line 3"),
        ("#N/A\n1\n2\n", "line 1"),
        ("#NAME?\n1\n2\n", "line 1"),
        ("#DIV/0!\n1\n2\n", "line 1"),
        ("angle\nErr:502\n1\n2\n", "line 2"),
        ("a.tif,#REF!\nb.tif,1.5\nc.tif,2.5\n", "line 1"),
        ("index,angle\n0,n/a\n1,2.5\n2,5.0\n", "line 2"),
        ("index,angle\n0,\n1,\n2,\n", "no angles"),
        ("index,angle\n0,1d30m\n1,3d0m\n", "column 'angle'"),
        ("0,tensor(1.5)\n1,tensor(3.)\n", "column number 2"),
        ("[0. 1. ... 8. 9.]", "cut short"),
        ("angle\n", "no angles"),
        ("0.1 5.5\n0.2 7.5\n", "2 columns"),
        ("0,7\n1,3\n2,9\n", "decimal commas or an index"),
        pytest.param("1\n" * 300_000, "limit", id="many"),
        pytest.param(b" " * 2**25, "16 MiB", id="large"),
    ],
)
def test_doubtful_files_are_refused(read, text, cause):
    with pytest.raises(dt.InputError, match=cause):
        read(text)


def test_a_real_tilt_list(scans):
    assert read_angles(scans / "angle-files/HAADF.rawtlt")[0].tolist() == list(range(-76, 77, 2))
