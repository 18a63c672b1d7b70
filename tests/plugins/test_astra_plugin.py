import numpy as np
import pytest

import dgm_tomo as dt
from dgm_tomo.geometry.setup import Setup
from dgm_tomo.plugins import for_astra, register_astra
from dgm_tomo.projectors import astra_bridge, backends
from tests.cases import ANGLES, N, error, sinogram, truth

astra = pytest.importorskip("astra")
CENTER = 67.25
DATA = sinogram(CENTER)
GEOMETRY = astra.geom_postalignment(astra.create_proj_geom("parallel", 1, N, ANGLES), 63.5 - CENTER)
register_astra()


def on_the_plain_projector(**options):
    """What `reconstruct` gives with the projector that the plugin is handed, which stays exactly A."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(astra_bridge, "own_blur", lambda *_: None)
        return dt.reconstruct(DATA, ANGLES, center=CENTER, backend="astra-cpu", **options)


@pytest.fixture(scope="module")
def expected():
    return on_the_plain_projector()


def create(options=None, grid=(N, N), data=DATA, geometry=GEOMETRY):
    volume = astra.create_vol_geom(*grid)
    cfg = astra.astra_dict("DGM")
    cfg["ProjectorId"] = astra.create_projector("strip", geometry, volume)
    cfg["ProjectionDataId"] = astra.data2d.create("-sino", geometry, data)
    cfg["ReconstructionDataId"] = astra.data2d.create("-vol", volume)
    cfg["option"] = options or {}
    return astra.algorithm.create(cfg), lambda: astra.data2d.get(cfg["ReconstructionDataId"])


def test_it_gives_what_reconstruct_gives_and_then_rests(expected):
    algorithm, image = create()
    for _ in range(2):
        astra.algorithm.run(algorithm, 1000)
        result = astra.algorithm.get_plugin_object(algorithm).result
        assert (result.stop_reason, result.iterations) == ("discrepancy", expected.slices[0].iterations)
        assert error(image(), expected.volume) < 1e-3


def test_runs_continue_with_their_momentum_and_an_unfinished_image_is_not_silent():
    (whole, whole_image), (parts, parts_image) = create(), create()
    astra.algorithm.run(whole, -1)
    plugin = astra.algorithm.get_plugin_object(parts)
    with pytest.warns(dt.DgmWarning, match="unfinished"):
        astra.algorithm.run(parts)
    astra.algorithm.run(parts, 0)
    astra.algorithm.run(parts, 2)
    assert (plugin.result.iterations, plugin.finished) == (3, False)
    while not plugin.finished:
        astra.algorithm.run(parts, 2)
    np.testing.assert_array_equal(parts_image(), whole_image())


def test_options_survive_astras_text():
    mask = astra.data2d.create("-vol", astra.create_vol_geom(N), np.float32(truth() > 0))
    ours = {
        "penalty": "tv",
        "accelerate": np.False_,
        "precondition": True,
        "noise_level": None,
        "iterations": 6,
    }
    algorithm, image = create({**ours, "lower": -np.inf, "MaxConstraint": 0.03, "ReconstructionMaskId": mask})
    astra.algorithm.run(algorithm, 100)
    limits = {"lower": None, "upper": 0.03, "support": truth() > 0}
    assert error(image(), on_the_plain_projector(**ours, **limits).volume) < 1e-3


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"penalti": "tv"}, "did you mean penalty"), ({"center": 3}, "projector"), ({"tau": 1}, "tau")],
)
def test_wrong_options_are_errors(options, cause):
    with pytest.raises(astra.log.AstraError, match=cause):
        create(options)


def test_any_grid_of_the_users():
    algorithm, image = create(grid=(110, 140))
    astra.algorithm.run(algorithm, 1000)
    assert error(image(), truth(140)[15:-15]) < 0.07


def test_optomo_and_create_reconstruction(expected):
    projector = astra.create_projector("strip", GEOMETRY, astra.create_vol_geom(N))
    assert error(astra.OpTomo(projector).reconstruct("DGM", DATA.copy(), 1000), expected.volume) < 1e-3
    assert error(astra.create_reconstruction("DGM", projector, DATA.copy(), 1000)[1], expected.volume) < 1e-3
    with pytest.warns(dt.DgmWarning, match="unfinished"):
        astra.OpTomo(projector).reconstruct("DGM", DATA.copy())


def test_a_slice_of_nans_is_zero():
    grids = astra.create_proj_geom("parallel", 1, N, ANGLES), astra.create_vol_geom(N)
    operator = astra.OpTomo(astra.create_projector("linear", *grids))
    with pytest.warns(dt.DgmWarning, match="no finite value"):
        assert not operator.reconstruct("DGM", np.nan * sinogram(), 1000).any()


def test_real_tomopys_wrapper():
    tomopy = pytest.importorskip("tomopy")
    options = {"method": "DGM", "num_iter": 1000, "proj_type": "linear"}
    volume = tomopy.recon(
        sinogram()[:, None].copy(), ANGLES, algorithm=tomopy.astra, options=options, ncore=1
    )
    assert error(volume[0], truth()) < 0.07


def test_3d_with_a_stand_in_for_the_gpus_projector(monkeypatch):
    import phantoms

    angles, thing = 2 * ANGLES[::3], phantoms.asymmetric_3d(48, 20)
    data = phantoms.photon_noise(thing.integrals(phantoms.cone_rays(angles, 24, 48, 120), 2), 1e4)
    stand_in = backends.build(Setup(dt.ConeBeam(angles, 120, 0), 48, 23.5, 48, 24), "cone-cpu")
    stand_in.gpu = None
    monkeypatch.setattr(for_astra, "borrowed_projector", lambda identity, gpu: stand_in)
    geometry, volume = (
        astra.create_proj_geom("cone", 1, 1, 24, 48, angles, 120, 0),
        astra.create_vol_geom(48, 48, 24),
    )
    cfg = astra.astra_dict("DGM")
    cfg["ProjectorId"] = astra.create_projector("cuda3d", geometry, volume)
    cfg["ProjectionDataId"] = astra.data3d.create("-sino", geometry, data)
    cfg["ReconstructionDataId"] = astra.data3d.create("-vol", volume)
    astra.algorithm.run(astra.algorithm.create(cfg), 1000)
    assert error(astra.data3d.get(cfg["ReconstructionDataId"]), thing.image(48, 24, 3)) < 0.13
