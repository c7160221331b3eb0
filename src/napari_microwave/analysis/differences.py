"""What changed between two images of one object."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from napari_microwave.analysis.comparability import mesh_doubts, mismatches, misregistration
from napari_microwave.analysis.scores import BLUR_MM, blurred, patient_voxels
from napari_microwave.errors import InputError
from napari_microwave.model.phantoms.voxels import VoxelGrid
from napari_microwave.results import Result

NOT_TRUSTED = "Do not trust this change: it need not be the object's."
ALARM = 0.01  # a change is significant if chance is less likely than this to give as much


@dataclass(frozen=True, eq=False)
class Change:
    """One quantity in the later image, less that in the earlier."""

    values: np.ndarray  # on the later image's voxels
    earlier: np.ndarray  # the earlier image on those; NaN where it has no voxels
    largest: float  # with its sign, after a blur of `BLUR_MM`
    voxel: tuple[int, ...] | None  # of the largest; None where nothing changed
    place_mm: tuple[float, ...] | None  # of that voxel, in the frame of the affine

    @classmethod
    def of(cls, later: np.ndarray, earlier: np.ndarray, voxels: VoxelGrid) -> "Change":
        values = np.nan_to_num(later - earlier)
        smooth = blurred(values, voxels)
        if not smooth.any():
            return cls(values, earlier, 0.0, None, None)
        voxel = tuple(map(int, np.unravel_index(np.abs(smooth).argmax(), smooth.shape)))
        place = voxels.affine[:3] @ [*voxel, 1]
        return cls(values, earlier, float(smooth[voxel]), voxel, tuple(place.tolist()))


@dataclass(frozen=True)
class Finding:
    """A peak of the change of ε."""

    place_mm: tuple[float, ...]  # in the frame of the affine
    change: float  # after a blur of `BLUR_MM`
    score: float  # its signal over the noise
    p_value: float  # the chance that an unchanged object scores as high anywhere

    @property
    def significant(self) -> bool:
        return self.p_value < ALARM


@dataclass(frozen=True)
class Motion:
    """Of the whole object, between two scans."""

    mm: float
    degrees: float

    def __str__(self) -> str:
        return f"{self.mm:.1f} mm and {self.degrees:.1f}°"


@dataclass(frozen=True, eq=False)
class Difference:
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

    @property
    def alarm(self) -> bool | None:
        """Whether any change is significant. None if that was not tested."""
        return None if self.findings is None else any(f.significant for f in self.findings)

    def outcome(self, place_mm: Sequence[float] | None = None) -> str:
        """In a sentence. `place_mm` gives the largest change's place in another frame."""
        change = self.permittivity
        if change.place_mm is None:
            return "ε has not changed."
        place = ", ".join(f"{round(mm, 1) + 0.0:g}" for mm in place_mm or change.place_mm)
        words = (
            f"The largest change of ε, blurred by {BLUR_MM:g} mm, is {change.largest:+.3g} at "
            f"({place}) mm"
        )
        if not self.findings:
            return f"{words}."
        first = self.findings[0]
        chance = "p < 0.001" if first.p_value < 0.001 else f"p = {first.p_value:.2g}"
        if first.significant:
            return f"{words}, and is significant ({chance})."
        others = "A smaller one is significant." if self.alarm else "No change is significant."
        return f"{words}, which noise can explain ({chance}). {others}"


def difference(later: Result, earlier: Result) -> Difference:
    """The last image of `later` less that of `earlier`. It is zero where that has no voxels."""
    if not (later.iterates and earlier.iterates):
        raise InputError("A result has no iterate yet. Let its reconstruction run for longer.")
    new, old = later.final, earlier.final
    voxels, former = new.scene.voxels, old.scene.voxels
    shared = _resampled(np.ones(former.shape, np.uint8), former, voxels, order=0) > 0
    if not shared.any():
        raise InputError(
            "The two images are not comparable: they have no place in common, so they lie in "
            "different frames or slices. Image both with one antenna table, or one slice."
        )

    chest = patient_voxels(new.scene)  # she lies differently at each visit

    def change(after: np.ndarray, before: np.ndarray) -> Change:
        before = np.where(shared, _resampled(before, former, voxels, order=1), np.nan)
        return Change.of(np.where(chest, before, after), before, voxels)

    image = new.permittivity()
    permittivity, conductivity = change(image, old.permittivity()), None
    if (loss := new.conductivity()) is not None and (former_loss := old.conductivity()) is not None:
        conductivity = change(loss, former_loss)

    now, then = (
        blurred(np.where(shared & ~chest, values - new.scene.background, 0), voxels)
        for values in (image, permittivity.earlier)
    )
    faults = [*mismatches(later, earlier)] or [*misregistration(now, then, voxels)]
    results = {"later": later, "earlier": earlier}
    warnings = [f"The two images are not comparable: {fault}" for fault in faults]
    warnings += [distrust(name, r.explained) for name, r in results.items() if not r.explained]
    explained = not warnings
    warnings += mesh_doubts(later, earlier)
    if not shared.all():
        warnings.append(
            f"The earlier image covers {np.floor(100 * shared.mean()):.0f}% of the later one. "
            "Elsewhere the change is given as zero."
        )
    if permittivity.voxel is None:
        warnings.append("The images do not differ at all. Check that they come from two scans.")
    warnings += _carried_over(later.warnings, earlier.warnings)
    return Difference(voxels, permittivity, conductivity, not faults, explained, tuple(warnings))


def _resampled(values: np.ndarray, own: VoxelGrid, wanted: VoxelGrid, order: int) -> np.ndarray:
    """Past the outer voxels' faces it is zero at order 0, and else the nearest value."""
    if own == wanted:
        return values
    return ndimage.affine_transform(
        values,
        np.linalg.solve(own.affine, wanted.affine),
        output_shape=wanted.shape,
        order=order,
        mode="nearest" if order else "grid-constant",
    )


def distrust(name: str, explained: bool | None) -> str:
    if explained is None:
        return (
            f"The {name} image was not judged against its data, because its run is incomplete or "
            "was made by an earlier release. Repeat that run."
        )
    return f"The {name} image does not explain its data."


def _carried_over(later: list[str], earlier: list[str]) -> list[str]:
    def whose(warning: str) -> str:
        if warning not in earlier:
            return "Later image"
        return "Both images" if warning in later else "Earlier image"

    return [f"{whose(warning)}: {warning}" for warning in dict.fromkeys(later + earlier)]
