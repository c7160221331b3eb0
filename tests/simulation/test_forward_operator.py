"""`Simulation`, as a script uses it."""

from functools import cache

import numpy as np
import pytest
from references import tiny_ring, tiny_run

import napari_microwave as mw

WAVES = tiny_run.SETTINGS.changed(refinements=0, receiver_spacing_mm=16)
OPEN = WAVES.changed(walls="absorbing")
BOWL = mw.Settings.from_preset(
    "scanner", antenna_count=6, sampling_mm=5, band_ghz=(0.6, 1.2), refinements=0, threads=1
)
CASES = {
    "Neumann boundaries": WAVES,
    "Neumann boundaries, known σ": WAVES.changed(conductivity="known"),
    "open space": OPEN,
    "dispersive tissue": OPEN.changed(dispersion="tissue", frequency_ghz=1.5),
    "dispersive tissue, known σ": OPEN.changed(
        dispersion="tissue", frequency_ghz=1.5, conductivity="known", background_conductivity=0.2
    ),
    "2D scan": tiny_ring.SETTINGS,
    "2D scan, known σ": tiny_ring.SETTINGS.changed(conductivity="known"),
    "3D scan": BOWL,
}
BOTH_KINDS = pytest.mark.parametrize("case", ["Neumann boundaries", "2D scan"])


@cache
def truth(case):
    return tiny_ring.medium() if "2D" in case else tiny_run.medium(CASES[case])


@cache
def simulation_of(case):
    return mw.Simulation(mw.simulate(truth(case), CASES[case]), CASES[case])


def bump(simulation):
    """Like m: 1 in the middle of the image, in ε and in an unknown σ."""
    offsets = simulation.points_mm - simulation.points_mm.mean(axis=0)
    return np.resize(np.exp(-np.square(offsets / 15).sum(axis=1)), len(simulation.start))


@pytest.mark.parametrize("case", CASES)
def test_the_jacobian_has_its_transpose_and_agrees_with_a_finite_difference(case):
    simulation, rng = simulation_of(case), np.random.default_rng(0)
    m, nodes = simulation.start + bump(simulation), len(simulation.points_mm)
    jacobian = simulation.jacobian(m)
    assert jacobian.shape == (len(simulation.observed), nodes * (1 if "known" in case else 2))
    # ε and σ apart, so that the stronger cannot hide an error in the other.
    for row in range(len(m) // nodes):
        v = bump(simulation) * rng.uniform(0.5, 1, len(m)) * (np.arange(len(m)) // nodes == row)
        slope = jacobian @ v
        w = slope * rng.normal(1, 1, len(slope))
        assert w @ slope == pytest.approx(v @ (jacobian.T @ w), rel=1e-3, abs=0)
        difference = (simulation.predict(m + 0.05 * v) - simulation.predict(m - 0.05 * v)) / 0.1
        assert np.linalg.norm(difference - slope) < 0.05 * np.linalg.norm(difference)


@BOTH_KINDS
def test_the_start_is_the_liquid_and_the_truth_explains_the_data(case):
    simulation, medium = simulation_of(case), truth(case)
    scene, start, (lower, upper) = medium.scene, simulation.start, simulation.bounds
    assert ((lower <= start) & (start < upper)).all()
    assert simulation.permittivity(start) == pytest.approx(scene.background)
    assert simulation.conductivity(start) == pytest.approx(scene.background_conductivity, abs=1e-6)

    def residual(m):
        return np.sqrt(
            np.mean(((simulation.predict(m) - simulation.observed) / simulation.std) ** 2)
        )

    image = medium.resampled_to(simulation.scene)
    true = simulation.unknowns(image.permittivity, image.conductivity)
    assert residual(true) < min(1, residual(start) / 2)


@BOTH_KINDS
def test_an_unknown_lies_where_its_point_says(case):
    simulation = simulation_of(case)
    place = simulation.points_mm.mean(axis=0) + (9, -6, 0)
    node = np.linalg.norm(simulation.points_mm - place, axis=1).argmin()
    m = simulation.start + (np.arange(len(simulation.start)) == node)
    image, voxels = simulation.permittivity(m), simulation.scene.voxels
    peak_mm = voxels.affine[:3] @ (*np.unravel_index(image.argmax(), image.shape), 1)
    assert (np.abs(peak_mm - simulation.points_mm[node]) < voxels.spacing_mm).all()
    assert simulation.volumes.sum() == pytest.approx(1)


@BOTH_KINDS
def test_differences_join_neighbours_of_one_quantity(case):
    simulation = simulation_of(case)
    x = simulation.points_mm[:, 0]
    steps = simulation.differences @ np.append(x, 0 * x + 99)
    assert np.unique(steps.round(2)) == pytest.approx([0, CASES[case].sampling_mm])
    assert not steps[len(steps) // 2 :].any()


@BOTH_KINDS
@pytest.mark.parametrize(
    "spoil",
    [lambda m: m[1:], lambda m: m[:, None], lambda m: m + 1j, lambda m: m * np.nan, lambda m: 1.0],
    ids=["short", "column", "complex", "NaN", "number"],
)
def test_wrong_unknowns_are_refused(case, spoil):
    simulation = simulation_of(case)
    for method in ("predict", "jacobian", "permittivity", "conductivity"):
        with pytest.raises(mw.InputError, match=f"{len(simulation.start)} finite real numbers"):
            getattr(simulation, method)(spoil(simulation.start))


@BOTH_KINDS
def test_a_jacobian_stays_at_its_own_point(case):
    simulation = simulation_of(case)
    m, v = simulation.start + bump(simulation), bump(simulation)
    jacobian = simulation.jacobian(m)
    before = jacobian @ v
    m += v
    simulation.predict(m)
    assert np.array_equal(jacobian @ v, before)
    assert not np.array_equal(simulation.jacobian(m) @ v, before)


@BOTH_KINDS
def test_unknowns_come_back_as_the_image_that_they_were_made_from(case):
    simulation = simulation_of(case)
    scene, shape = simulation.scene, simulation.scene.voxels.shape
    m = simulation.unknowns(np.full(shape, 1.5 * scene.background), np.full(shape, 0.4))
    middle = tuple(n // 2 for n in shape)
    assert simulation.permittivity(m)[middle] == pytest.approx(1.5 * scene.background, rel=1e-3)
    assert simulation.conductivity(m)[middle] == pytest.approx(0.4, rel=1e-3)
    liquid = simulation.unknowns(np.full(shape, scene.background))
    assert liquid == pytest.approx(simulation.start, abs=1e-3)
    assert (simulation.unknowns(np.full(shape, 1e4)) <= simulation.bounds[1]).all()
    for wrong in (np.ones((3, 3, 3)), np.full(shape, np.nan), "image.nii"):
        with pytest.raises(mw.InputError, match="finite real numbers on the voxels"):
            simulation.unknowns(wrong)
