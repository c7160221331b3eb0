"""What changed between two images of one object, and whether the two can be compared at all."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from operator import attrgetter
from typing import Self

import numpy as np
from numpy.linalg import norm
from scipy import ndimage

from napari_microwave.analysis.scores import BLUR_MM, blurred, final_iterate
from napari_microwave.inversion.iterates import Iterate
from napari_microwave.model.medium import resampled
from napari_microwave.model.phantoms.voxels import VoxelGrid
from napari_microwave.model.scene import Scene
from napari_microwave.model.shapes import CORNERS
from napari_microwave.results import Result
from napari_microwave.schema import require
from napari_microwave.settings import Settings
from napari_microwave.settings.model import InversionSettings, RefinementSettings
from napari_microwave.survey.coverage import patient_voxels

NOT_TRUSTED = "Do not trust this change: it need not be the object's."
_ALARM = 0.01  # a change is significant if chance is less likely than this to give as much

# The settings that shape an image. The phantom, the noise and the seed belong to the scan itself.
_SHAPING = {"scaling", "dispersion", "calibrate"}
_SHAPING |= {*InversionSettings.model_fields, *RefinementSettings.model_fields}
_SHAPING_PLANE_WAVES = _SHAPING | {"omega", "views", "receivers", "receiver_spacing_mm", "duration"}
_LIQUID = attrgetter("background_permittivity", "background_conductivity", "background_relaxation")
_BAND_TOLERANCE = 0.05  # of each end: two sweeps of one band need not share their frequencies
_MOVED = 0.5  # a shift that removes this share of the squared change is what changed,
_LEAST_SHIFT_MM = 0.5  # unless it is so far below a voxel
_UNLIKE = 0.5  # the least correlation of two images of one object


@dataclass(frozen=True, eq=False)
class Change:
    """One quantity in the later image, less that in the earlier."""

    values: np.ndarray = field(repr=False)  # on the later image's voxels
    earlier: np.ndarray = field(repr=False)  # the earlier image on those; NaN where it has none
    largest: float = 0.0  # with its sign, after a blur of `BLUR_MM`
    voxel: tuple[int, ...] | None = None  # of the largest; None where nothing changed
    place_mm: tuple[float, ...] | None = None  # of that voxel, in the frame of the affine

    @classmethod
    def of(cls, values: np.ndarray, earlier: np.ndarray, voxels: VoxelGrid) -> Self:
        """With the largest change found."""
        smooth = blurred(values, voxels)
        if not smooth.any():
            return cls(values, earlier)
        voxel = tuple(map(int, np.unravel_index(abs(smooth).argmax(), smooth.shape)))
        place_mm = tuple(voxels.to_world(voxel).tolist())
        return cls(values, earlier, float(smooth[voxel]), voxel, place_mm)


@dataclass(frozen=True)
class Finding:
    """A peak of the change of ε."""

    place_mm: tuple[float, ...]  # in the frame of the affine
    change: float  # after a blur of `BLUR_MM`
    score: float  # its signal over the noise
    p_value: float  # the chance that an unchanged object scores as high anywhere

    @property
    def significant(self) -> bool:
        return self.p_value < _ALARM


@dataclass(frozen=True)
class Motion:
    """How far the whole object has shifted and turned between two scans."""

    mm: float
    degrees: float


@dataclass(frozen=True, eq=False)
class Difference:
    """The change between two images or two scans, and how far it can be trusted."""

    voxels: VoxelGrid  # the later image's
    permittivity: Change  # relative to vacuum
    conductivity: Change | None  # S/m; None unless both runs reconstructed it
    comparable: bool
    explained: bool  # each image explains its data, and they are comparable
    warnings: tuple[str, ...]  # sentences; the reasons against `explained` come first
    # Where the difference of the scans was fitted. Subtracting two images gives none of these.
    findings: tuple[Finding, ...] | None = None  # the largest first
    significance: np.ndarray | None = None  # on the voxels: the score of a small change there
    motion: Motion | None = None  # None unless it stands out from the noise

    def __repr__(self) -> str:
        trust = f"explained: {self.explained}, {len(self.warnings)} warnings"
        return f"<Difference: {self.outcome()}\n {trust}>"

    @property
    def alarm(self) -> bool | None:
        """Whether any change is significant. None if that was not tested."""
        return None if self.findings is None else any(f.significant for f in self.findings)

    def outcome(self, place_mm: Sequence[float] | None = None) -> str:
        """In a sentence. `place_mm` gives the largest change's place in another frame."""
        change = self.permittivity
        if change.place_mm is None:
            return "ε has not changed."
        place = ", ".join(f"{round(mm, 1):zg}" for mm in place_mm or change.place_mm)
        size = f"{change.largest:+.3g} at ({place}) mm"
        words = f"The largest change of ε, blurred by {BLUR_MM:g} mm, is {size}"
        if not self.findings:
            return f"{words}."
        first = self.findings[0]
        chance = "p < 0.001" if first.p_value < 0.001 else f"p = {first.p_value:.2g}"
        if first.significant:
            return f"{words}, and is significant ({chance})."
        others = "A smaller one is significant." if self.alarm else "No change is significant."
        return f"{words}, which noise can explain ({chance}). {others}"


def difference(later: Result | Iterate, earlier: Result | Iterate) -> Difference:
    """The last image of `later` less that of `earlier`. It is zero where that has no voxels.

    An iterate holds no settings, so only those of two results are compared.
    """
    require(
        isinstance(later, Result | Iterate) and isinstance(earlier, Result | Iterate),
        "`difference` takes two results or iterates. Read a run's folder with `load_result`, and "
        "give measurements to `scan_difference`.",
    )
    new, old = final_iterate(later), final_iterate(earlier)
    if isinstance(later, Iterate):
        later = Result(getattr(earlier, "settings", Settings()), (later,))
    if isinstance(earlier, Iterate):
        earlier = Result(later.settings, (earlier,))
    voxels, chest = new.scene.voxels, patient_voxels(new.scene)  # she lies otherwise at each visit

    def change(after: np.ndarray, before: np.ndarray) -> Change:
        before = resampled(before, old.scene.voxels, voxels, np.nan)
        return Change.of(np.where(chest, 0, np.nan_to_num(after - before)), before, voxels)

    image, loss, former_loss = new.permittivity(), new.conductivity(), old.conductivity()
    permittivity = change(image, old.permittivity())
    conductivity = None if loss is None or former_loss is None else change(loss, former_loss)
    shared = np.isfinite(permittivity.earlier)
    require(
        shared.any(),
        "The two images are not comparable: they have no place in common, so they lie in "
        "different frames or slices. Image both with one antenna table, or one slice.",
    )
    images = np.array([image, permittivity.earlier])
    contrasts = np.where(shared & ~chest, images - new.scene.background, 0)
    faults = [*_mismatches(later, earlier)] or [*_misregistration(contrasts, voxels)]
    warnings = [f"The two images are not comparable: {fault}" for fault in faults]
    warnings += [*distrust("later", later), *distrust("earlier", earlier)]
    explained = not warnings
    if (step := later.settings.sampling_mm) != (former := earlier.settings.sampling_mm):
        warnings.append(
            f"The meshes have steps of {step:g} mm (later) and {former:g} mm (earlier), so a small "
            "change may be their own. Use one `sampling_mm` for both."
        )
    if not shared.all():
        warnings.append(
            f"The earlier image covers {int(100 * shared.mean())}% of the later one. Elsewhere the "
            "change is given as zero."
        )
    if permittivity.voxel is None:
        warnings.append("The images do not differ at all. Check that they come from two scans.")
    whose = dict.fromkeys(later.warnings, "Later image")
    for said in earlier.warnings:
        whose[said] = "Both images" if said in whose else "Earlier image"
    warnings += [f"{whose[said]}: {said}" for said in whose]
    return Difference(voxels, permittivity, conductivity, not faults, explained, tuple(warnings))


def distrust(name: str, result: Result) -> Iterator[str]:
    """A warning unless the image explains its data. `name` is "later" or "earlier"."""
    if result.explained is None:
        yield (
            f"The {name} image was not judged against its data, because its run is incomplete or "
            "was made by an earlier release. Repeat that run."
        )
    elif not result.explained:
        yield f"The {name} image does not explain its data."


def _mismatches(later: Result, earlier: Result) -> Iterator[str]:
    """Clauses on how the two set-ups differ, so that the images may though the object does not."""
    pair, fitted_alike = (later, earlier), _are_fitted_alike(later, earlier)
    ours, theirs = map(_described, pair)
    if fitted_alike:
        del ours["have the liquids"]
    for verb in ours:
        if ours[verb] != theirs[verb]:
            yield f"they {verb} {ours[verb]} (later) and {theirs[verb]} (earlier)."
    new, old = later.final, earlier.final
    if new.scene.scanner != old.scene.scanner and not fitted_alike:
        both = new.scene.scanner and old.scene.scanner
        fault = "their scanners differ" if both else "only one of them was imaged with a scanner"
        yield f"{fault}. Image both with the same --scanner."
    overhang_mm = min(_overhang_mm(new.scene, old.scene), _overhang_mm(old.scene, new.scene))
    if overhang_mm > max(result.settings.sampling_mm for result in pair):
        yield "neither imaged region holds the other, so their frames or their arrays differ."
    if ours["are"] != theirs["are"]:
        return  # nearly all of the rest differs too
    if new.spectra and old.spectra and new.stopped and old.stopped:
        bands = [each.frequencies_ghz[[0, -1]] for each in (new.spectra, old.spectra)]
        if not np.allclose(bands[0], bands[1], rtol=_BAND_TOLERANCE):
            band, former = (f"{low:.3g} to {high:.3g} GHz" for low, high in bands)
            yield f"they fit the frequencies {band} (later) and {former} (earlier)."
        if len(ports := np.setxor1d(new.spectra.ports, old.spectra.ports)):
            listed = ", ".join(map(str, ports[:8])) + ", …" * (len(ports) > 8)
            yield f"only one of them uses these ports: {listed}. Give both the same `ports_off`."
    shaping = _SHAPING if new.spectra else _SHAPING_PLANE_WAVES
    ours, theirs = (result.settings.model_dump(include=shaping) for result in pair)
    if differing := ", ".join(f"`{key}`" for key in ours if ours[key] != theirs[key]):
        yield f"their settings differ in {differing}. Image both with the same."


def _described(result: Result) -> dict[str, object]:
    """The kind of data, the liquid and the frequency in words, each under its verb."""
    scene, settings = result.final.scene, result.settings
    walls = " between Neumann boundaries" if scene.walls == "reflecting" else ""
    by_waves = result.final.spectra is None and settings.sources == "plane_waves"
    kind = f"3D by plane waves{walls}" if by_waves else "3D by antennas"
    if scene.flat:
        kind = "2D with TE waves" if settings.polarisation == "TE" else "2D"
    liquid = f"ε = {scene.background:.4g}, σ = {scene.background_conductivity:.4g} S/m"
    if pole := scene.background_relaxation:
        liquid += f", Δε = {pole[0]:.4g}, τ = {pole[1]:.4g} ps"
    return {"are": kind, "have the liquids": liquid, "hold at": f"{settings.frequency_ghz:.4g} GHz"}


def _are_fitted_alike(later: Result, earlier: Result) -> bool:
    """Whether one description may have led to both scenes, by two self-calibrations."""
    settings, new, old = later.settings, later.final.scene, earlier.final.scene
    if later.final.spectra is None or _LIQUID(settings) != _LIQUID(earlier.settings):
        return False
    if abs(new.background / old.background - 1) > settings.liquid_tolerance:
        return False
    ours, theirs = new.scanner, old.scanner
    if not (ours and theirs and len(ours.antennas) == len(theirs.antennas)):
        return ours is theirs
    near = abs(ours.feeds_mm - theirs.feeds_mm).max() <= settings.antenna_tolerance_mm
    ours = ours.filled_with(theirs.liquid)
    designs = [[placed.design for placed in each.placements] for each in (ours, theirs)]
    return near and designs[0] == designs[1] and replace(ours, antennas=theirs.antennas) == theirs


def _overhang_mm(scene: Scene, other: Scene) -> float:
    """How far the imaged region of one scene reaches out of the other's."""
    corners = other.from_world(scene.to_world(np.where(CORNERS, *scene.region_mm)))
    return abs(corners - corners.clip(*other.region_mm)).max()


def _misregistration(contrasts: np.ndarray, voxels: VoxelGrid) -> Iterator[str]:
    """A clause if the images (later | earlier, x, y, z) of ε less the liquid's do not line up.

    A result does not hold its antennas, so only this shows a frame that is turned about them.
    """
    from skimage.registration import phase_cross_correlation  # slow to import

    later, earlier = (blurred(contrast, voxels).squeeze() for contrast in contrasts)
    weaker, stronger = sorted(map(norm, (later, earlier)))
    if weaker <= stronger / 2:  # something came or went, and nothing can be matched
        return
    shift = phase_cross_correlation(later, earlier, upsample_factor=10, normalization=None)[0]
    moved = ndimage.shift(earlier, shift, order=1, mode="nearest")
    shift_mm = norm(shift * voxels.spacing_mm[: len(shift)])
    left, whole = (np.square(later - image).sum() for image in (moved, earlier))
    if shift_mm >= _LEAST_SHIFT_MM and left < (1 - _MOVED) * whole:
        yield (
            f"most of the change is a shift by {shift_mm:.2g} mm, so the object has moved or "
            "their frames differ."
        )
    elif np.vdot(later, earlier) < _UNLIKE * weaker * stronger:
        yield "they hardly resemble each other, so their objects or their frames differ."
