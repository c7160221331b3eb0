"""The misfit of a scan between antennas: its forward model, its derivative and its calibration."""

from dataclasses import replace

import numpy as np
import pytest
from references.cylinders import ring_scattering
from references.point_scans import couplings
from references.taylor import remainder_order

from napari_microwave import InputError, Result, Settings, Simulation, load_result, reconstruct
from napari_microwave.calibration.scattered_field import calibrate
from napari_microwave.inversion.objective import Checkpoints, Objective
from napari_microwave.io.phantoms.volumes import write_volume
from napari_microwave.io.results import save_result
from napari_microwave.simulation.scans import ErrorModel
from napari_microwave.simulation.scenes import planned
from napari_microwave.survey import arrays
from napari_microwave.survey.scan import Scan

AIR = Settings.from_preset(
    "ring", background_permittivity=1, background_conductivity=0, dispersion="none",
    bounds="relative", sampling_mm=2.5, field_of_view_mm=70, threads=1,
)  # fmt: skip
SHELLS = ((0.12, 3.0), (0.25, 1.5))  # scaled radius and ε: plastic in foam


def empty_scan(antennas, frequencies, settings, flat):
    channels = np.argwhere(~np.eye(len(antennas), dtype=bool))
    scan = Scan(antennas, np.array(frequencies), channels, np.empty(0), flat=flat)
    scene = planned(scan, settings).scene
    omega = 2 * np.pi * scene.time_unit_ns * scan.frequencies_ghz
    liquid = scene.liquid(settings.frequency_ghz).permittivity_at(1e9 * scan.frequencies_ghz)
    dipoles = antennas.positions_mm / scene.unit_mm, antennas.directions
    empty = couplings(omega, liquid / scene.background, dipoles, channels, flat)
    return replace(scan, values=empty, empty=empty), omega


def rod_scan(along, radius_mm):
    """Exact data of a coated rod in the middle of a ring."""
    scan, omega = empty_scan(arrays.ring(16, radius_mm, along=along), (2.0, 4.0, 6.0), AIR, True)
    angles = 2 * np.pi * np.arange(16) / 16
    series = np.array(
        [ring_scattering(w, SHELLS, radius_mm / 100, angles, along == "z") for w in omega]
    )
    return replace(scan, values=scan.values + series[:, *scan.channels.T])


def radii(scene, mesh):
    return np.linalg.norm(scene.to_world(scene.nodes_mm(mesh)), axis=1) / 100


def rod_model(scene, mesh):
    steps = -np.diff([permittivity for _, permittivity in SHELLS], append=1)
    shares = [np.clip((r - radii(scene, mesh)) / mesh.local_step + 0.5, 0, 1) for r, _ in SHELLS]
    return np.array([1 + steps @ shares, np.zeros(mesh.size)], np.float32)


@pytest.mark.parametrize("along", ["z", "tangent"], ids=["TM", "TE"])
@pytest.mark.parametrize("radius_mm", [50, 1670], ids=["near", "distant"])
def test_coated_cylinder_scatters_as_the_exact_series(along, radius_mm):
    settings = AIR.changed(continuation=False)
    first = Simulation(planned(rod_scan(along, radius_mm), settings), settings)
    scene, mesh = first.scene, first.mesh
    assert (np.ptp(scene.domain_mm[:, 0]) < radius_mm) == (radius_mm > 100)
    errors = []
    for each in (first, first.refined(mesh.refined(radii(scene, mesh) < 0.28), first.start_model)):
        spectra = each.stage.fit(rod_model(scene, each.mesh)).spectra
        wrong = np.linalg.norm(spectra.predicted - spectra.measured, axis=1)
        errors.append((wrong / np.linalg.norm(spectra.measured, axis=1)).max())
    assert max(errors) < 0.06
    # Distant antennas keep their grid under a refined mesh.
    assert errors[1] < errors[0] or radius_mm > 100


def scan_with_something(dimensions):
    """Any data serve a Taylor test. The regularisers have their own, and could cancel the slope."""
    settings = Settings.from_preset("scanner", sampling_mm=5, threads=1, duration=7, smoothness=0)
    array = arrays.cylinder(8, 32, 40) if dimensions == 3 else arrays.ring(8, 40, along="mixed")
    scan, _ = empty_scan(array, (0.7, 1.0, 1.5), settings, dimensions == 2)
    return replace(scan, values=0.7 * scan.values), settings


@pytest.mark.parametrize("dimensions", [2, 3])
@pytest.mark.parametrize("stage_number", [0, -1], ids=["coarser grid", "own mesh"])
def test_gradient_by_reciprocity_has_taylor_slope_two(dimensions, stage_number):
    scan, settings = scan_with_something(dimensions)
    simulation = Simulation(planned(scan, settings), settings)
    stage, mesh, free = simulation.first_stages[stage_number], simulation.mesh, simulation.free
    assert (stage.grids.step_mm > settings.sampling_mm) == (stage_number == 0)
    bump = free * np.exp(-np.square(radii(simulation.scene, mesh) / 0.15))
    start = simulation.start_model + np.outer([1.0, 3.0], bump).astype(np.float32)
    objective = Objective(simulation.at(stage, start), settings, Checkpoints())
    at = objective(objective.x0)

    def along(h):
        return objective(at.x + h * direction.ravel()).value

    for unknown in range(2):
        direction = np.zeros((2, free.sum()))
        direction[unknown] = (bump * mesh.mass**0.5)[free]
        slope = at.gradient @ direction.ravel()
        ahead, behind = along(0.05), along(-0.05)
        assert (ahead - behind) / 0.1 == pytest.approx(slope, rel=0.05)
        sizes = np.array([0.4, 0.2, 0.1])
        order = remainder_order(along, at.value, slope, sizes)
        assert order == pytest.approx(2, abs=0.3)


def test_calibration_removes_any_cables_and_whitens_their_drift():
    scan, rng = scan_with_something(3)[0], np.random.default_rng(0)
    gains = rng.uniform(0.3, 3, (3, 8)) * np.exp(2j * np.pi * rng.random((3, 8)))
    drift = (1 + 0.01 * rng.standard_normal(8))[scan.channels].prod(axis=1)
    gains = gains[:, scan.channels].prod(axis=2)

    def calibrated(values):
        measured = replace(scan, values=gains * values, empty=gains * scan.empty)
        return ErrorModel(calibrate(measured, scan.empty))

    found = calibrated(scan.values)
    one_way = scan.channels[:, 0] < scan.channels[:, 1]
    assert found.scan.values == pytest.approx(-0.3 * scan.empty[:, one_way], rel=1e-4)
    drifted = calibrated(scan.empty * drift)
    residual = (drifted.fitted * drifted.weights * drifted.scan.values)[:1]
    assert np.linalg.norm(drifted.whitened(residual)) < 0.1 * np.linalg.norm(residual)


@pytest.fixture(scope="module")
def rods():
    return planned(rod_scan("z", 1670), AIR)


@pytest.fixture(scope="module")
def rod_run(rods):
    journal = {}
    return Result.collect(reconstruct(rods, AIR, journal=journal), AIR), journal


def test_exact_data_of_a_coated_rod_give_its_two_permittivities(rods, rod_run):
    result = rod_run[0]
    distance = radii(rods.scene, result.final.mesh)
    assert result.explained and result.final.level == 1
    assert 2.9 < result.final.nodal_permittivity[distance < 0.08].mean() < 3.4
    foam = (distance > 0.16) & (distance < 0.21)
    assert result.final.nodal_permittivity[foam].mean() == pytest.approx(1.5, abs=0.08)


@pytest.mark.parametrize("kept", [6, 7])
def test_gauss_newton_resumes_to_the_bit_on_other_threads(rods, rod_run, kept):
    whole, journal = rod_run
    settings, begun = AIR.changed(threads=2), dict(list(journal.items())[:kept])
    resumed = Result.collect(reconstruct(rods, settings, journal=begun), settings)
    assert np.array_equal(resumed.final.nodal_permittivity, whole.final.nodal_permittivity)


def test_start_image_and_outline_are_taken_in_the_scans_frame(rods, tmp_path):
    voxels = rods.scene.voxels
    x = voxels.affine[0, 3] + voxels.affine[0, 0] * np.indices(voxels.shape)[0]
    write_volume(tmp_path / "start.nii", np.full(voxels.shape, 2, np.float32), voxels)
    write_volume(tmp_path / "outline.nii", (x > 0).astype(np.float32), voxels)
    paths = {"start_image": str(tmp_path / "start.nii"), "outline": str(tmp_path / "outline.nii")}
    iterates = reconstruct(rods, AIR.changed(**paths))
    first, second = next(iterates).permittivity(), next(iterates).permittivity()
    assert first[x > 5].max() == pytest.approx(2) and np.abs(second - first).max() > 0.1
    assert np.all(first[x < -5] == 1) and np.all(second[x < -5] == 1)


@pytest.mark.parametrize(
    ("spoil", "changes", "cause"),
    [
        ({"empty": None}, {}, "no scan of the empty scanner"),
        ({}, {"ports_off": (99,)}, "no port 99"),
        ({}, {"ports_off": tuple(range(1, 16))}, "no channel from one antenna to another"),
        ({}, {"band_ghz": (20, 30)}, "runs from 2 to 6 GHz"),
        ({}, {"band_ghz": (6, 6), "sampling_mm": 12}, "spans only"),
    ],
)
def test_scan_that_cannot_be_imaged_is_refused_with_the_cause(rods, spoil, changes, cause):
    with pytest.raises(InputError, match=cause):
        next(reconstruct(replace(rods, scan=replace(rods.scan, **spoil)), AIR.changed(**changes)))


def test_a_second_scan_goes_on_from_the_earlier_run_on_its_mesh(rods, rod_run, tmp_path):
    first = rod_run[0]
    save_result(tmp_path / "result.h5", first)
    settings, scan = AIR.changed(start_image=str(tmp_path)), rods.scan

    def imaged(share):
        later = replace(scan, values=scan.empty + share * (scan.values - scan.empty))
        return Result.collect(reconstruct(replace(rods, scan=later), settings), settings)

    near = imaged(1.03)
    assert first.final.level and {it.level for it in near.iterates} == {first.final.level}
    assert near.iterates[0].nodal_permittivity == pytest.approx(first.final.nodal_permittivity)
    assert near.explained and len(near.iterates) <= len(first.iterates) / 3
    assert near.final.misfit < near.iterates[0].misfit
    save_result(tmp_path / "near.h5", near)
    assert load_result(tmp_path / "near.h5").final.mesh.size == first.final.mesh.size
    # Another object needs its frequency hopping.
    far = next(
        reconstruct(
            replace(rods, scan=replace(scan, values=2 * scan.empty - scan.values)), settings
        )
    )
    assert (far.level, far.smoothing_ns) == (0, first.iterates[0].smoothing_ns)
