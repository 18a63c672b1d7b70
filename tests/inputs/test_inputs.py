"""However a scan is stored, the volume is the same."""

import h5py
import numpy as np
import pytest
import tifffile

import dgm_tomo as dt
import phantoms
from dgm_tomo.inputs.opening import open_input
from dgm_tomo.options import Options
from tests.cases import ANGLES, FULL_TURN, SCALE, N, clean_result, error, scan_of, sinogram, stack, write

random = np.random.default_rng(0)
DATA = stack(6, center=66.3)
GAIN, DARK = random.uniform(2e4, 3e4, (6, N)), random.uniform(90, 110, (6, N))
COUNTS = np.float32(GAIN * np.exp(-DATA.swapaxes(0, 1)) + DARK)
FLATS, DARKS = np.float32([GAIN + DARK] * 2), np.float32([DARK] * 3)


@pytest.fixture(scope="module")
def expected():
    return dt.reconstruct(DATA, ANGLES).volume


@pytest.fixture
def run(tmp_path):
    def run(source, angles="0:180", **options):
        report = dt.reconstruct_file(source, tmp_path / "volume.tif", angles, overwrite=True, **options)
        return tifffile.imread(tmp_path / "volume.tif"), report

    return run


@pytest.mark.parametrize("layout", ["sinograms", "projections"])
@pytest.mark.parametrize("angles", ["0:180", ANGLES, dt.ParallelBeam(ANGLES)], ids=["range", "list", "beam"])
def test_either_layout_is_recognised(run, tmp_path, expected, layout, angles):
    volume, report = run(
        write(tmp_path / "a.tif", DATA if layout == "sinograms" else DATA.swapaxes(0, 1)), angles
    )
    assert report["guesses"]["layout"]["value"] == layout
    assert error(volume, expected) < 1e-5


@pytest.mark.parametrize("axes", [(0, 1, 2), (1, 0, 2)])
def test_a_square_stack_is_told_by_its_data(tmp_path, axes):
    rays = phantoms.cone_rays(ANGLES[::4], 45, 48, source=1e6)
    data = phantoms.photon_noise(SCALE * phantoms.asymmetric_3d(48, 45).integrals(rays, 1), 1e4)
    for values in data, np.exp(-data):
        path = write(tmp_path / "a.tif", values.transpose(axes))
        opened = open_input(path, Options.for_files({"angles": ANGLES[::4]}))
        assert opened.guesses["layout"].value == ("projections" if axes[0] else "sinograms")


def test_what_the_data_do_not_decide_is_refused_with_its_flag(run, tmp_path):
    rod = np.broadcast_to(np.float32(np.maximum(np.hanning(N) - 0.3, 0)), (20, 20, N))
    with pytest.raises(dt.InputError, match="--layout"):
        run(write(tmp_path / "a.tif", rod))
    with pytest.raises(dt.InputError, match="--values"):
        run(write(tmp_path / "a.tif", np.exp(-scan_of(phantoms.foam(230)))))
    np.savetxt(tmp_path / "angles.txt", 4 * ANGLES)
    with pytest.raises(dt.InputError, match="--angle-unit"):
        run(write(tmp_path / "a.tif", DATA), tmp_path / "angles.txt")


def test_a_folder_with_flats_and_darks(run, tmp_path, expected):
    (tmp_path / "scan").mkdir()
    for k, frame in enumerate(COUNTS):
        write(tmp_path / f"scan/p_{k}.tiff", frame)
    fields = {"flats": write(tmp_path / "f.tif", FLATS), "darks": write(tmp_path / "d.tif", DARKS[0])}
    assert error(run(tmp_path / "scan", **fields)[0], expected) < 1e-3
    assert error(run(tmp_path / "scan/p_*", slices="2:4", flats=FLATS, darks=DARKS)[0], expected[2:4]) < 0.01
    with pytest.raises(dt.InputError, match="swapped"):
        run(tmp_path / "scan", flats=DARKS, darks=FLATS)


@pytest.mark.parametrize(
    ("spoil", "values"),
    [
        (lambda y: np.exp(-y), "intensities"),
        (lambda y: np.uint16(5e4 * np.exp(-y)), "intensities"),
        (lambda y: y + 0.7, "line-integrals"),
        (lambda y: y - 0.2, "line-integrals"),
        (lambda y: y + random.normal(0, 0.05, (180, 1)), "line-integrals"),
    ],
)
def test_values_offset_and_flicker_are_recognised_and_corrected(run, tmp_path, spoil, values):
    volume, report = run(write(tmp_path / "a.tif", spoil(sinogram())))
    assert report["guesses"]["values"]["value"] == values
    assert error(volume, clean_result().volume) < 0.012


def test_counts_at_or_below_the_dark_are_counted_and_left_out(run, tmp_path, expected):
    counts = COUNTS.copy()
    counts[::9, 1, 40], counts[7, 2, 5:8] = 0, -3
    with pytest.warns(dt.DgmWarning, match=f"^{20 + 3} values"):
        volume, _ = run(write(tmp_path / "a.tif", counts), flats=FLATS, darks=DARKS)
    assert error(volume, expected) < 0.02


@pytest.mark.parametrize(("values", "unit"), [(np.degrees(ANGLES), "deg"), (ANGLES + 92 * np.pi, "rad")])
def test_an_angle_files_unit_is_told_by_its_span(run, tmp_path, values, unit):
    np.savetxt(tmp_path / "angles.txt", values)
    volume, report = run(write(tmp_path / "a.tif", sinogram()), tmp_path / "angles.txt")
    assert report["guesses"]["angle_unit"]["value"] == unit
    assert error(volume, clean_result().volume) < 1e-3


def test_data_exchange(run, tmp_path, expected):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("exchange/data", data=COUNTS, chunks=(1, 6, N), compression="gzip")
        file["exchange/data_white"], file["exchange/data_dark"] = FLATS, DARKS
        file["exchange/theta"] = np.degrees(ANGLES)
    assert error(run(tmp_path / "a.h5", None, slab_size=2)[0], expected) < 1e-3


def nxtomo(file, entry="entry0000"):
    detector = file.create_group(f"{entry}/instrument/detector")
    detector["data"] = np.concatenate([DARKS, FLATS[:1], COUNTS[:90], FLATS[1:], COUNTS[90:], COUNTS[:2]])
    control = np.array([2] * 3 + [1] + [0] * 90 + [1] + [0] * 90 + [-1] * 2)
    detector["image_key_control"], detector["image_key"] = control, np.maximum(control, 0)
    detector["x_pixel_size"] = 2.0
    detector["x_pixel_size"].attrs["units"] = "µm"
    angles = np.zeros(len(control))
    angles[control == 0] = np.degrees(ANGLES)
    file[f"{entry}/sample/rotation_angle"] = angles
    file[f"{entry}/sample/rotation_angle"].attrs["units"] = "degree"
    file[f"{entry}/data/data"] = h5py.SoftLink(f"/{entry}/instrument/detector/data")
    file[f"{entry}/dangling"] = h5py.ExternalLink("absent.h5", "/x")


def test_nxtomo_brings_its_keys_angles_and_pixel_size(run, tmp_path, expected):
    with h5py.File(tmp_path / "a.nx", "w") as file:
        nxtomo(file)
    volume, report = run(tmp_path / "a.nx", None)
    assert (report["voxel_size"], report["length_unit"]) == (2, "um")
    assert error(2 * volume, expected) < 1e-3
    with h5py.File(tmp_path / "a.nx", "a") as file:
        nxtomo(file, "entry0001")
    with pytest.raises(dt.InputError, match="--frames-dataset"):
        run(tmp_path / "a.nx", None)
    np.testing.assert_array_equal(
        run(tmp_path / "a.nx", None, frames_dataset="entry0001/data/data")[0], volume
    )


def test_frames_in_a_missing_file_are_not_taken_for_zeros(run, tmp_path):
    layout = h5py.VirtualLayout(COUNTS.shape, "f4")
    layout[...] = h5py.VirtualSource("absent.h5", "data", COUNTS.shape)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_virtual_dataset("exchange/data", layout)
    with pytest.raises(dt.InputError, match=r"absent\.h5"):
        run(tmp_path / "a.h5")


def test_some_rows_of_a_cone_keep_their_place(run, tmp_path):
    thing, angles = phantoms.asymmetric_3d(48, 36), FULL_TURN[::3]
    data = SCALE * thing.integrals(phantoms.cone_rays(angles, 40, 48, 120), 2)
    distances = {"geometry": "cone", "source_distance": 120, "detector_distance": 0, "max_iterations": 200}
    source = write(tmp_path / "a.tif", phantoms.photon_noise(data, 1e4))
    volume, report = run(source, "0:360", slices="16:36", layout="sinograms", **distances)
    assert len(report["slices"]) == 1
    assert error(volume[3:], SCALE * thing.image(48, 40, 2)[19:36]) < 0.14
