"""Bad pixels, a rig in the beam, faded borders and faint flicker."""

import dataclasses

import dask.array
import numpy as np
import pytest
import tifffile

import dgm_tomo as dt
import phantoms
from tests.cases import disk_full_at, error
from tests.correct.faulty import raw, solved

ROWS, COLUMNS = 12, 64
ANGLES = np.arange(72) * np.pi / 72
TALL = phantoms.Scanner(ANGLES, ROWS, COLUMNS, 32.2)
THIN = dataclasses.replace(TALL, rows=2)
ROD = phantoms.rod(COLUMNS, ROWS, 3, radius=0.6)
SLICES = {"couple_slices": False, "iterations": 10}  # each for itself, and quickly


def psnr(found, scanner=THIN, thing=ROD):
    return phantoms.psnr(found.volume, raw(thing, scanner).scale * scanner.truth(thing))


def with_readings(scan, rows, columns, reading, dtype=np.uint16):
    """The scan with those pixels reading the same in all its frames."""
    frames = {name: getattr(scan, name).astype(dtype) for name in ("projections", "flats", "darks")}
    for stack in frames.values():
        stack[:, rows, columns] = reading
    return dataclasses.replace(scan, **frames)


def with_pins(thing, *places):
    return phantoms.Ellipsoids(
        [*thing.parts, *(phantoms.Ellipsoid(60, (*at, 0), (3, 3, 1e4)) for at in places)]
    )


@pytest.mark.parametrize(
    ("reading", "dtype"), [(9000, np.uint16), (65535, np.uint16), (2**32 - 1, np.uint32)]
)
def test_stuck_pixels_are_left_out_in_a_row_that_is_not_sampled(reading, dtype):
    scan = dataclasses.replace(with_readings(raw(ROD, TALL), 2, np.s_[40:42], reading, dtype), darks=None)
    sound = solved(dataclasses.replace(raw(ROD, TALL), darks=None), slices="2:3", **SLICES)
    mended, left = (solved(scan, slices="2:3", correct=correct, **SLICES) for correct in ("auto", "none"))
    assert (list(mended.made), mended.made["pixels"]["size"], mended.warned) == (["pixels"], 2, "")
    assert error(mended.volume, sound.volume) < 0.08 < error(left.volume, sound.volume)
    assert "2 pixels read the same in every frame: not corrected" in left.warned


@pytest.mark.parametrize(("factor", "most"), [(1, 0.08), (4, 0.02)])
def test_a_module_gap_is_no_saturation_and_does_not_spoil_its_bins(factor, most):
    found, sound = (
        solved(raw(ROD, THIN, no_flats=True, module_gap=gap), bin=factor, **SLICES) for gap in (2, 0)
    )
    assert (list(found.made), found.made["pixels"]["size"]) == (["pixels"], 4)
    assert (error(found.volume, sound.volume) < most, found.warned) == (True, "")


def test_a_lazy_array_has_each_row_searched():
    data = raw(ROD, TALL).line_integrals()
    data[:, :, 40] = data[2, :, 20] = 5
    lazy = dt.reconstruct(dask.array.from_array(data, (4, -1, -1)), ANGLES, correct="pixels", **SLICES)
    whole = dt.reconstruct(data, ANGLES, correct="pixels", **SLICES)
    assert whole.corrections[0].size == ROWS + 1
    assert error(lazy.volume.compute(), whole.volume) < 1e-3


@pytest.mark.parametrize(
    ("rows", "named"), [([2], "slice 2:"), ([5, 6, 7], "slices 5 to 7:"), ([0], "slice 0:")]
)
def test_dead_rows_are_filled_in_and_named(rows, named):
    rod = phantoms.Ellipsoids([phantoms.Ellipsoid(1, (4, 2, 0), (20, 12, 30))])
    scan, chosen = raw(rod, TALL), f"{rows[0]}:{rows[0] + 1}"
    found, sound = (
        solved(s, slices=chosen, **SLICES) for s in (with_readings(scan, rows, np.s_[:], 0), scan)
    )
    assert (list(found.made), len(found.report["warnings"]), named in found.warned) == (["pixels"], 1, True)
    assert error(found.volume, sound.volume) < 0.1


def test_a_row_that_reads_only_its_dark_current_is_dead():
    scan = raw(ROD, TALL)
    projections, flats = scan.projections.copy(), scan.flats.copy()
    projections[:, 2], flats[:, 2] = np.resize(scan.darks[:, 3], (len(ANGLES), COLUMNS)), scan.darks[:, 4]
    found = solved(dataclasses.replace(scan, projections=projections, flats=flats), slices="2:3", **SLICES)
    assert "for slice 2:" in found.warned


def test_a_dead_row_in_a_cone():
    cone = dataclasses.replace(TALL, angles=2 * ANGLES, source=300, cone=True)
    found, sound = (solved(raw(ROD, cone, dead_rows=count), iterations=5) for count in (1, 0))
    assert (list(found.made), "for row 6" in found.warned) == (["pixels"], True)
    assert error(found.volume, sound.volume) < 0.05


def test_many_dead_rows_are_not_made_up():
    found = solved(with_readings(raw(ROD, TALL), np.s_[:9], np.s_[:], 0), slices="3:4", **SLICES)
    assert ("to fill in slices 0 to 8" in found.warned, found.volume.any()) == (True, False)


@pytest.mark.parametrize("dtype", [np.uint8, np.float32])
def test_constant_air_is_neither_stuck_nor_saturated(dtype):
    balls = [phantoms.Ellipsoid(1, (x, 0, z), (7, 7, 2)) for x in (-14, 14) for z in (-3.5, 3.5)]
    counts = 255 * np.exp(-TALL.integrals(phantoms.Ellipsoids(balls)).swapaxes(0, 1) / 15)
    found = solved(
        phantoms.RawScan(
            TALL, 1, counts.round(0 if dtype == np.uint8 else 4).astype(dtype), None, None, None
        ),
        slices="2:3",
    )
    assert (found.made, found.warned) == ({}, "")


def flickering_pixels():
    """A scan with bad pixels that only a mask can tell, and that mask."""
    scan, mask = raw(ROD, TALL), np.zeros((ROWS, COLUMNS), np.uint8)
    mask[4, [21, 40]] = mask[5] = 255
    noise = np.random.default_rng(0).integers(0, 60_000, scan.projections.shape, np.uint16)
    return dataclasses.replace(scan, projections=np.where(mask, noise, scan.projections)), mask


@pytest.mark.parametrize(("factor", "chosen"), [(1, "4:6"), (2, "2:3")])
def test_a_given_mask_is_applied_whatever_the_corrections_and_the_axis(factor, chosen, tmp_path):
    (scan, mask), options = (
        flickering_pixels(),
        {"correct": "none", "bin": factor, "slices": chosen, **SLICES},
    )
    found = solved(scan, bad_pixels=mask, **options)
    assert (error(found.volume, solved(raw(ROD, TALL), **options).volume) < 0.15, found.warned) == (True, "")
    turned = {name: getattr(scan, name).swapaxes(1, 2) for name in ("projections", "flats", "darks")}
    tifffile.imwrite(path := tmp_path / "mask.tif", mask.T)
    lying = solved(dataclasses.replace(scan, **turned), bad_pixels=path, axis="horizontal", **options)
    assert error(lying.volume, found.volume) < 1e-4


def test_a_mask_for_arrays_and_masks_that_do_not_fit():
    scan, mask = flickering_pixels()
    found, sound = (
        dt.reconstruct(s.line_integrals(), ANGLES, bad_pixels=mask, **SLICES) for s in (scan, raw(ROD, TALL))
    )
    np.testing.assert_array_equal(found.volume, sound.volume)
    for wrong, cause in (
        (mask.T, "12 rows and 64 columns"),
        (mask + 1.0, "every pixel"),
        ("a.tif", "an array"),
    ):
        with pytest.raises(dt.InputError, match=cause):
            dt.reconstruct(scan.line_integrals(), ANGLES, bad_pixels=wrong)


@pytest.mark.filterwarnings("ignore:dead detector rows")
def test_bad_pixels_survive_resuming_and_the_mask_may_not_change(tmp_path):
    scan, mask = flickering_pixels()
    scan = with_readings(with_readings(scan, 9, np.s_[:], 0), 10, 30, 9000)
    tifffile.imwrite(path := tmp_path / "mask.tif", mask)
    options = (
        scan.written(tmp_path) | SLICES | {"output": tmp_path / "v.tif", "bad_pixels": path, "workers": 1}
    )

    with disk_full_at(9):
        dt.reconstruct_file(**options)
    tifffile.imwrite(path, mask[::-1])
    with pytest.raises(dt.InputError, match="--bad-pixels changed"):
        dt.reconstruct_file(**options, resume=True)
    tifffile.imwrite(path, mask)
    dt.reconstruct_file(**options, resume=True)
    assert error(tifffile.imread(options["output"]), solved(scan, bad_pixels=mask, **SLICES).volume) < 1e-4


@pytest.mark.parametrize("faults", [{"post": 20}, {"post": 3}, {"post": 20, "no_flats": True}], ids=str)
def test_rays_that_a_post_hides_are_left_out(faults):
    scan = raw(ROD, THIN, instrument=phantoms.Instrument(), **faults)
    found = solved(scan)
    assert (list(found.made), found.warned) == (["beam", "blur"], "")
    assert "a rig hides" in found.made["beam"]["description"]
    assert found.volume.sum() == pytest.approx(scan.scale * THIN.truth(ROD).sum(), rel=0.04)
    assert psnr(found) > 24


@pytest.mark.parametrize(
    "thing",
    [
        with_pins(ROD, (10, 3), (-8, -9)),
        with_pins(phantoms.rod(1.8 * COLUMNS, 2), (38, 3)),
        phantoms.Ellipsoids([phantoms.Ellipsoid(1, (0, 0, 0), (60, 8, 1e4))]),
    ],
    ids=["metal", "truncated with metal", "dense bar"],
)
def test_a_dense_object_is_no_rig(thing):
    assert (
        "beam"
        not in solved(raw(thing, dataclasses.replace(THIN, angles=2 * ANGLES), peak=16), iterations=1).made
    )


def test_rays_without_photons_are_named_and_their_correction_does_no_harm():
    scan = raw(ROD, THIN, photons=100, peak=5)
    mended, left = (solved(scan, correct=correct) for correct in ("starvation", "none"))
    errors = [error(found.volume, scan.scale * THIN.truth(ROD)) for found in (mended, left)]
    assert ("starved of photons" in mended.warned, errors[0] < 1.03 * errors[1]) == (True, True)


def test_faded_borders_without_flats():
    found, sound = (solved(raw(ROD, THIN, no_flats=True, faded_borders=lost)) for lost in (0.85, 0))
    assert (list(found.made), found.warned) == (["borders"], "")
    assert found.report["center"] == pytest.approx(THIN.center, abs=0.2)
    assert psnr(found) > psnr(sound) - 0.5


@pytest.mark.parametrize("values", ["line-integrals", "intensities"])
def test_a_tube_on_the_axis_is_no_faded_border(values):
    walls = [phantoms.Ellipsoid(value, (0, 0, 0), (r, r, 1e4)) for value, r in [(1, 30), (-1, 18)]]
    scan = raw(phantoms.Ellipsoids(walls), THIN, no_flats=True)
    if values == "line-integrals":
        scan = dataclasses.replace(scan, projections=scan.line_integrals().swapaxes(0, 1))
    found = solved(scan, iterations=1)
    assert (found.report["guesses"]["values"]["value"], "borders" in found.made) == (values, False)


def test_faint_flicker_is_removed_and_not_mentioned():
    scan = raw(ROD, THIN, photons=1e6, flicker=0.004)
    found = solved(scan)
    assert (found.report["guesses"]["air"]["value"], found.warned) == ("flicker removed", "")
    data = scan.line_integrals()
    sums = [own.mean(axis=2).std(axis=1).max() for own in (data, dt.prepare.subtract_air(data))]
    assert sums[1] < 0.7 * sums[0]


def test_noise_that_is_correlated_along_the_row_is_no_flicker():
    blurring = dataclasses.replace(phantoms.IDEAL, blur_after=0.8)
    data = raw(ROD, THIN, instrument=blurring).line_integrals()
    np.testing.assert_array_equal(dt.prepare.subtract_air(data), data)
