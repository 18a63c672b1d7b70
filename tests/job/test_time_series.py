"""One volume for each so many views."""

import functools

import h5py
import numpy as np
import pytest
import tifffile
import zarr

import dgm_tomo as dt
import phantoms
from tests.cases import SCALE, disk_full_at, error, frozen, scan_of, write

SIZE, TURN, FRAMES, ROWS = 64, 80, 3, 2
ANGLES = np.arange(FRAMES * TURN) * 2 * np.pi / TURN
STATES = [
    phantoms.Ellipsoids([*phantoms.asymmetric(SIZE).parts, phantoms.Ellipsoid(1, (5, -8), (r, r))])
    for r in (2, 5, 8)
]
TRUTH = np.array([[SCALE * state.image(SIZE)] * ROWS for state in STATES])
LINE = f"reconstruct scan.tif --angles 0:1080 --layout sinograms --views-per-frame {TURN}"


@functools.cache
def series():
    turns = [scan_of(state, ANGLES[:TURN], SIZE, 30.6, 1e5, seed=k) for k, state in enumerate(STATES)]
    return frozen(np.stack([np.concatenate(turns)] * ROWS))


def test_each_frame_shows_its_own_state():
    import dask.array

    result = dt.reconstruct(series(), ANGLES, views_per_frame=TURN)
    assert (error(result.volume, TRUTH) < 0.08, len(result.slices)) == (True, FRAMES * ROWS)
    lazy = dt.reconstruct(dask.array.from_array(series()), ANGLES, views_per_frame=TURN).volume
    assert error(lazy.compute(), result.volume) < 1e-5


def test_a_skipped_view_shifts_no_later_frame(command):
    write("scan.tif", series())
    assert command(f"{LINE} --skip-views 3,40:43,90 -o v.tif")[0] == 0
    in_memory = dt.reconstruct(series(), ANGLES, views_per_frame=TURN, skip_views="3,40:43,90").volume
    assert max(error(tifffile.imread("v.tif"), TRUTH), error(in_memory, TRUTH)) < 0.08
    assert "under two views" in command(f"{LINE} --skip-views 80:160 -o w.tif")[2]


@pytest.mark.searches
def test_a_sudden_change_that_looks_like_lost_frames_still_names_the_flag():
    data = scan_of(STATES[0], ANGLES, SIZE, photons=1e5) * np.repeat([1, 1.3, 1.6], TURN)[:, None]
    with pytest.warns(dt.DgmWarning) as caught:
        dt.reconstruct(data, ANGLES, iterations=1)
    assert f"--views-per-frame {TURN}" in str(caught[0].message)


@pytest.mark.parametrize("name", ["v.tif", "v.h5", "v.zarr"])
def test_the_output_has_a_time_axis(command, name):
    write("scan.tif", series())
    assert command(f"{LINE} --slices 1:2 -o {name}")[0] == 0
    if name == "v.tif":
        with tifffile.TiffFile(name) as file:
            volume, axes = file.asarray()[:, None], file.series[0].get_axes(False)[:2] + "yx"
    elif name == "v.h5":
        with h5py.File(name) as file:
            volume, axes = file["entry/data/data"][()], file["entry/data"].attrs["axes"]
    else:
        group = zarr.open_group(name)
        volume, axes = group["0"][...], [axis["name"] for axis in group.attrs["multiscales"][0]["axes"]]
        assert group["1"].shape == (FRAMES, 1, 32, 32)
    assert ("".join(axes).lower(), error(volume, TRUTH[:, 1:]) < 0.08) == ("tzyx", True)


def test_a_series_resumes_and_leaves_out_a_view_without_beam_in_any_frame(tmp_path):
    counts = np.uint16(5e4 * np.exp(-series()))
    counts[:, 2 * TURN + 7] = 20
    arguments = write(tmp_path / "a.tif", counts), tmp_path / "v.tif", ANGLES
    options = {"layout": "sinograms", "flats": 5e4, "views_per_frame": TURN}
    with disk_full_at(3):
        dt.reconstruct_file(*arguments, **options)
    report = dt.reconstruct_file(*arguments, resume=True, **options)
    assert [(own["frame"], own["slice"]) for own in report["slices"]] == list(np.ndindex(FRAMES, ROWS))
    assert (report["shape"], error(tifffile.imread(arguments[1]), TRUTH) < 0.08) == (list(TRUTH.shape), True)


def test_a_sample_that_changes_from_turn_to_turn_gets_a_warning():
    with pytest.warns(dt.DgmWarning) as caught:
        dt.reconstruct(series(), ANGLES, iterations=1)
    assert f"--views-per-frame {TURN}" in str(caught[0].message)
    assert not dt.reconstruct(scan_of(STATES[0], ANGLES, SIZE, photons=1e3), ANGLES).warnings


def test_surplus_views_and_formats_without_time_are_named(command):
    write("scan.tif", series())
    assert "cannot hold a time series" in command(f"{LINE} -o v.mrc")[2]
    assert "last 40 views" in command(f"{LINE} --views 0:200 --iterations 1 -o v.tif")[2]
    assert "more than the scan's 240" in command(f"{LINE}0 -o w.tif")[2]
