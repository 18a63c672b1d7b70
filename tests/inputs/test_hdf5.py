"""HDF5 files as their specifications and their own libraries have them."""

import shutil

import h5py
import numpy as np
import pytest

from dgm_tomo import InputError
from dgm_tomo.inputs.opening import open_input
from dgm_tomo.options import Options

VIEWS, ROWS, COLUMNS = 10, 3, 12
random = np.random.default_rng(0)
COUNTS, FLATS = (
    random.uniform(500, 900, (VIEWS, ROWS, COLUMNS)),
    random.uniform(990, 999, (ROWS, ROWS, COLUMNS)),
)
DEGREES = 18.0 * np.arange(VIEWS)


def opened(path, **options):
    return open_input(path, Options.for_files(options))


def written(path, entries):
    """A tuple is a value and its attributes."""
    with h5py.File(path, "w") as file:
        for name, value in entries.items():
            value, attributes = value if isinstance(value, tuple) else (value, {})
            if isinstance(value, h5py.VirtualLayout):
                file.create_virtual_dataset(name, value)
            elif value is not None:
                file[name] = value
            for key, text in attributes.items():
                file[name].attrs[key] = text
    return path


def exchange(folder, changes):
    entries = {"exchange/data": COUNTS, "exchange/data_white": FLATS, "exchange/theta": DEGREES}
    return written(folder / "a.h5", entries | changes)


def nxtomo(folder, changes):
    entries = {"instrument/detector/data": COUNTS, "instrument/detector/image_key": np.zeros(VIEWS, int)}
    entries |= {"sample/rotation_angle": DEGREES} | changes
    return written(folder / "a.nx", {f"entry1/tomo_entry/{name}": value for name, value in entries.items()})


def virtual(file_name, name):
    layout = h5py.VirtualLayout(COUNTS.shape, float)
    layout[:] = h5py.VirtualSource(str(file_name), name, COUNTS.shape)
    return layout


def test_placeholders_yield_to_the_recorded_values_and_the_rotation_gives_the_angles(tmp_path):
    zeros = np.zeros((1, ROWS, COLUMNS))
    recorded = {"dark_fields/dark_field_value": 100, "flat_fields/flat_field_value": 1000}
    recorded |= {"rotation/rotation_start": 5, "rotation/rotation_step": 18}
    changes = {"exchange/data_white": zeros, "exchange/data_dark": zeros, "exchange/theta": None}
    source = opened(
        exchange(tmp_path, changes | {f"process/acquisition/{k}": v for k, v in recorded.items()})
    ).source
    assert (np.unique(source.flats).tolist(), np.unique(source.darks).tolist()) == ([1000], [100])
    np.testing.assert_allclose(np.degrees(source.geometry.angles), DEGREES + 5)


@pytest.mark.parametrize("swapped", ["data", "data_white"])
def test_flats_may_have_their_own_axes(tmp_path, swapped):
    entries = {"data": (COUNTS, {"axes": "theta:y:x"}), "data_white": (FLATS, {"axes": "theta_white:y:x"})}
    entries[swapped] = entries[swapped][0].swapaxes(0, 1), {"axes": "y:theta:x"}
    source = opened(exchange(tmp_path, {f"exchange/{name}": value for name, value in entries.items()})).source
    np.testing.assert_allclose(source.flats, FLATS.mean(axis=0), rtol=1e-6)


def test_a_length_without_a_unit_is_in_metres_and_is_converted(tmp_path):
    path = exchange(tmp_path, {"measurement/instrument/detector/actual_pixel_size_x": 2e-6})
    found = [opened(path, length_unit=unit) for unit in (None, "um")]
    assert [(each.source.geometry.pixel_size, each.unit) for each in found] == [(2e-6, "m"), (2, "um")]


def test_the_samples_rotation_wins_and_a_cone_takes_the_detectors_pitch(tmp_path):
    sizes = {
        "sample/x_pixel_size": (50, {"units": "um"}),
        "instrument/detector/x_pixel_size": (0.2, {"units": "mm"}),
    }
    path = nxtomo(tmp_path, {"instrument/detector/rotation_angle": DEGREES / 3, **sizes})
    parallel = opened(path).source.geometry
    np.testing.assert_allclose(np.degrees(parallel.angles), DEGREES)
    cone = opened(
        path, geometry="cone", source_distance=10, detector_distance=30, length_unit="mm"
    ).source.geometry
    assert (parallel.pixel_size, cone.pixel_size) == (50, 0.2)


@pytest.mark.parametrize(
    ("write", "name", "option"),
    [
        (exchange, "exchange/data_white", {"flats": 1000}),
        (exchange, "exchange/data_dark", {"darks": 0}),
        (exchange, "exchange/theta", {"angles": "0:180"}),
        (exchange, "exchange/data", None),
        (nxtomo, "sample/rotation_angle", {"angles": "0:180"}),
        (nxtomo, "instrument/detector/image_key", None),
    ],
)
def test_a_dangling_link_is_named_unless_a_flag_stands_in(tmp_path, write, name, option):
    path = write(tmp_path, {name: h5py.ExternalLink("gone.h5", "/x")})
    with pytest.raises(InputError, match=f"{name} .*gone.h5"):
        opened(path)
    if option:
        assert opened(path, **option).source.shape == (ROWS, VIEWS, COLUMNS)


def test_a_nested_virtual_dataset_is_followed_to_its_end(tmp_path):
    written(tmp_path / "middle.h5", {"x": virtual("raw.h5", "x")})
    path = exchange(tmp_path, {"exchange/data": virtual("middle.h5", "x")})
    with pytest.raises(InputError, match=r"raw\.h5, which is missing"):
        opened(path)
    written(tmp_path / "raw.h5", {"other": COUNTS})
    with pytest.raises(InputError, match="no dataset x"):
        opened(path)
    written(tmp_path / "raw.h5", {"x": COUNTS})
    np.testing.assert_array_equal(opened(path).source.read([1])[0], COUNTS[:, 1])


def test_an_absolute_source_that_moved_with_its_file_is_found(tmp_path):
    (old := tmp_path / "old").mkdir()
    exchange(old, {"exchange/data": virtual(written(old / "raw.h5", {"x": COUNTS}), "x")})
    shutil.move(old, tmp_path / "new")
    np.testing.assert_array_equal(opened(tmp_path / "new/a.h5").source.read([1])[0], COUNTS[:, 1])
