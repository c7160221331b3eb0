"""One iterate, made ready to draw: voxels, cells and scores."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from napari_microwave.analysis.differences import Difference, difference
from napari_microwave.analysis.scores import Scores, patient_voxels, score
from napari_microwave.analysis.uncertainty import voxel_sd
from napari_microwave.gui.work.cells import Cells
from napari_microwave.gui.work.kept_runs import KeptRun
from napari_microwave.gui.work.sites import Site
from napari_microwave.inversion import adaptive_loop as stages
from napari_microwave.inversion.iterates import Iterate
from napari_microwave.io.summary import score_known
from napari_microwave.model.medium import to_voxels
from napari_microwave.settings import objects
from napari_microwave.simulation.fits import Traces
from napari_microwave.survey.scan import Antennas, Spectra

_LEAST_CONTRAST = 1.5  # of the ε scale, so that the noise of an empty scene stays dark
_LEAST_S_PER_M = 0.1


@dataclass(frozen=True, eq=False)
class Volumes:
    """An image on the drawn voxels, along the viewer's axes."""

    name: str
    permittivity: np.ndarray  # relative to vacuum
    conductivity: np.ndarray | None  # S/m
    whole: Any  # the `Iterate` or `Medium` that has all the voxels
    isosurfaces: dict[float, Any] = field(default_factory=dict)  # the latest one, by its level


@dataclass(frozen=True, eq=False)
class Indicator:
    """What decides where to refine, over the value from which cells are marked."""

    formula: str
    values: np.ndarray


@dataclass(frozen=True, eq=False)
class Frame:
    run: KeptRun
    number: int  # among the run's iterates
    site: Site
    found: Volumes
    reference: Volumes | None  # the truth, or another run's last iterate
    tops: tuple[float, float]  # of the colour scales of ε and σ
    cells: Cells
    indicator: Indicator | None
    scores: Scores | None
    body: np.ndarray | None  # marks all tissue of the phantom
    antennas: Antennas | None
    data: Traces | Spectra | None
    data_is_own: bool  # else it is the latest iterate's
    earlier: KeptRun | None = None  # the `reference`, where the change since then is shown
    change: Difference | None = None
    other: KeptRun | None = None  # the `reference`, where that is another run
    error_bars: dict[str, np.ndarray] = field(default_factory=dict)  # of each voxel, by quantity
    blurred_sd: dict[str, np.ndarray] = field(default_factory=dict)  # of the blurred image
    chest: np.ndarray | None = None  # marks the patient of a scanner

    def without_chest(self, image: Volumes) -> np.ndarray:
        """ε, with liquid in the place of the chest, which is known and would hide the breast."""
        if self.chest is None:
            return image.permittivity
        return np.where(self.chest, self.site.scene.background, image.permittivity)

    @property
    def is_of_a_scan(self) -> bool:
        return self.run.settings.sources != "plane_waves"

    @property
    def iterate(self) -> Iterate:
        return self.run.iterates[self.number]


def on_same_voxels(run: KeptRun, other: KeptRun) -> bool:
    """Whether another run's image can stand beside this one's as it is."""
    first, second = run.iterates[0].scene.voxels, other.iterates[0].scene.voxels
    return first.shape == second.shape and np.allclose(first.affine, second.affine, atol=1e-3)


def frame(run: KeptRun, number: int, other: KeptRun | None = None) -> Frame:
    """Iterate `number` beside the truth, or beside the last iterate of a run on the same voxels."""
    iterate, truth = run.iterates[number], run.known or run.truth
    site = Site.of(iterate.scene, run.placement)
    found = _volumes("Found" if other is None else run.name, iterate, site)
    reference = scores = None
    if truth is not None:
        true = truth.permittivity, truth.conductivity
        lossy, scored = truth is run.truth or true[1].any(), score_known if run.known else score
        loss = site.volume(true[1]) if lossy else None
        reference = Volumes("Truth", site.volume(true[0]), loss, truth)
        # Only the final scores are worth the wait for every voxel of a large phantom.
        if iterate.stopped:
            scores = run.scores = scored(iterate, truth)
        else:
            drawn = replace(truth, scene=site.scene, permittivity=true[0][site.kept])
            drawn = replace(drawn, conductivity=true[1][site.kept])
            scores = scored(replace(iterate, scene=site.scene), drawn)
    tops = _tops(run.result.final, reference)
    if other is not None:
        reference = _volumes(other.name, other.result.final, site)
    cells, indicator = Cells.of(iterate.mesh, site), _indicator(run, iterate, site)
    body = None if run.body is None else site.volume(run.body)
    scan = run.measurements and run.measurements.scan
    antennas = site.antennas(scan.antennas) if scan else None
    own, drawn_iterate = run.data.get(number), replace(iterate, scene=site.scene)
    bars = {
        "permittivity": drawn_iterate.permittivity_sd(),
        "conductivity": drawn_iterate.conductivity_sd(),
    }
    blurred = {name: site.placement.volume(bar) for name, bar in bars.items() if bar is not None}
    error_bars = {n: voxel_sd(getattr(found, n), sd, site.spacing_mm) for n, sd in blurred.items()}
    chest = patient_voxels(site.scene)
    return Frame(
        run, number, site, found, reference, tops, cells, indicator, scores, body, antennas,
        own or run.latest_data, own is not None, other=other, error_bars=error_bars,
        blurred_sd=blurred, chest=site.placement.volume(chest) if chest.any() else None,
    )  # fmt: skip


def change_frame(run: KeptRun, earlier: KeptRun) -> Frame:
    """The last iterate, beside an earlier run's on the same voxels, with what has changed."""
    made = frame(run, len(run.iterates) - 1)
    # A run under way may have a newer iterate by now.
    change = difference(replace(run.result, iterates=(made.iterate,)), earlier.result)
    site, loss = made.site, change.conductivity
    before = Volumes(
        earlier.name,
        site.volume(change.permittivity.earlier),
        None if loss is None else site.volume(loss.earlier),
        earlier.result.final,
    )
    later = replace(made.found, name=run.name)
    return replace(made, found=later, reference=before, earlier=earlier, change=change)


def round_up(value: float) -> float:
    """To a number that suits the end of a colour bar."""
    decade = 10 ** np.floor(np.log10(value))
    steps = np.array([1, 1.5, 2, 2.5, 3, 4, 5, 6, 7, 8, 10]) * decade
    return float(f"{steps[np.searchsorted(steps, value * (1 - 1e-6))]:.2g}")


def permittivity_top(highest: float, background: float) -> float:
    return round_up(max(highest, _LEAST_CONTRAST * background))


def _volumes(name: str, iterate: Iterate, site: Site) -> Volumes:
    drawn = replace(iterate, scene=replace(iterate.scene, voxels=site.scene.voxels))
    turned, conductivity = site.placement.volume, drawn.conductivity()
    conductivity = None if conductivity is None else turned(conductivity)
    return Volumes(name, turned(drawn.permittivity()), conductivity, iterate)


def _tops(latest: Iterate, truth: Volumes | None) -> tuple[float, float]:
    """From the truth, or else from the latest iterate, so that scrubbing keeps them."""
    scene, conductivity = latest.scene, latest.nodal_conductivity
    permittivity = float(latest.nodal_permittivity.max()) * scene.background
    loss = 0.0 if conductivity is None else float(conductivity.max()) * scene.conductivity_unit
    if truth is not None:
        permittivity = float(truth.permittivity.max())
        loss = loss if truth.conductivity is None else float(truth.conductivity.max())
    return (
        permittivity_top(permittivity, scene.background),
        round_up(max(loss, _LEAST_CONTRAST * scene.background_conductivity, _LEAST_S_PER_M)),
    )


def _indicator(run: KeptRun, iterate: Iterate, site: Site) -> Indicator | None:
    settings, nodal = run.settings, iterate.nodal_permittivity
    refinement = objects.refinement(settings)
    known = refinement and stages.indicator(iterate.mesh, nodal, iterate.nodal_gradient, refinement)
    if not known:
        return None
    nodal, threshold = known
    over = (nodal / threshold if threshold > 0 else 0 * nodal).astype(np.float32)
    formula = "|h(ε − 1)|" if settings.refine_by_contrast else "|hε|"
    values = site.placement.volume(to_voxels(site.scene, over, iterate.mesh))
    return Indicator("|g|" if settings.algorithm == 5 else formula, values)
