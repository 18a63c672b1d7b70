import h5py
import mrcfile
import numpy as np
import pytest
import tifffile
import zarr

from dgm_tomo.files.writers.saving import save_array, volume_kind

IMAGES = np.random.default_rng(0).random((3, 16, 20), np.float32)


def filled(path):
    volume = volume_kind(path)(path, range(5, 8), (16, 20), 0.25, "um")
    volume.create()
    for k in 2, 0, 1:
        volume.write(5 + k, IMAGES[k])
    volume.finish()
    assert volume.is_one(path)
    np.testing.assert_array_equal(volume.read(6), IMAGES[1])
    return path


def test_a_tiff_has_grey_slices_and_imagejs_voxel_size(tmp_path):
    with tifffile.TiffFile(filled(tmp_path / "v.tif")) as tiff:
        np.testing.assert_array_equal(tiff.asarray(), IMAGES)
        assert [tiff.imagej_metadata[key] for key in ("slices", "spacing", "unit")] == [3, 0.25, "micron"]
        assert (tiff.pages.first.resolution, tiff.pages.first.samplesperpixel) == ((4, 4), 1)


def test_past_4_gb_it_is_a_bigtiff_with_ome_metadata(tmp_path):
    volume = volume_kind(tmp_path / "v.tif")(tmp_path / "v.tif", range(1100), (1024, 1024), 0.25, "mm")
    volume.create()  # sparse, so it takes no room
    volume.write(1099, np.full((1024, 1024), 7, np.float32))
    with tifffile.TiffFile(volume.path) as tiff:
        assert (tiff.is_bigtiff, tiff.series[0].shape, tiff.series[0].axes) == (
            True,
            (1100, 1024, 1024),
            "ZYX",
        )
        assert 'PhysicalSizeZ="0.25" PhysicalSizeZUnit="mm"' in tiff.ome_metadata
        assert (tiff.pages[1099].asarray().min(), tiff.pages[1098].asarray().max()) == (7, 0)
    volume.path.unlink()


def test_a_folder_numbers_its_slices_as_the_input_does(tmp_path):
    paths = sorted(filled(tmp_path / "v").iterdir())
    assert paths[0].name == "slice_00005.tif"
    np.testing.assert_array_equal([tifffile.imread(path) for path in paths], IMAGES)


def test_ome_zarr(tmp_path):
    group = zarr.open_group(filled(tmp_path / "v.zarr"))
    (multiscale,) = group.attrs["multiscales"]
    (level,) = multiscale["datasets"]
    np.testing.assert_array_equal(group[level["path"]], IMAGES)
    assert level["coordinateTransformations"] == [{"type": "scale", "scale": [0.25] * 3}]
    assert multiscale["axes"][0] == {"name": "z", "type": "space", "unit": "micrometer"}


def test_nexus_leads_a_viewer_to_the_volume_and_its_axes(tmp_path):
    with h5py.File(filled(tmp_path / "v.h5")) as file:
        group = (entry := file[file.attrs["default"]])[entry.attrs["default"]]
        np.testing.assert_array_equal(group[group.attrs["signal"]], IMAGES)
        axes = [group[name] for name in group.attrs["axes"]]
        assert [(len(axis), axis[1], axis.attrs["units"]) for axis in axes] == [
            (n, 0.25, "um") for n in IMAGES.shape
        ]


@pytest.mark.parametrize("dtype", ["float32", "uint16", "uint8"])
def test_mrc_is_valid_and_in_angstroms(tmp_path, dtype):
    save_array(IMAGES, path := tmp_path / "v.mrc", 0.25, "um", dtype, None if dtype == "float32" else "0:1")
    assert mrcfile.validate(path)
    with mrcfile.open(path) as file:
        top = 1 if dtype == "float32" else np.iinfo(dtype).max
        np.testing.assert_allclose(file.data / top, IMAGES, atol=0 if top == 1 else 0.51 / top)
        assert file.voxel_size.item() == (2500,) * 3


@pytest.mark.parametrize("name", ["v 1.mhd", "v 1.raw"])
def test_itk_opens_raw_values_by_their_header(tmp_path, name):
    sitk = pytest.importorskip("SimpleITK")
    filled(tmp_path / name)
    image = sitk.ReadImage(tmp_path / "v 1.mhd")
    np.testing.assert_array_equal(sitk.GetArrayFromImage(image), IMAGES)
    assert image.GetSpacing() == (0.00025,) * 3


def test_another_suffix_is_refused(tmp_path):
    with pytest.raises(ValueError, match="must end in"):
        volume_kind(tmp_path / "v.png")
