"""Why two images may differ though their object has not changed."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np
from scipy import ndimage

from napari_microwave.model.phantoms.voxels import VoxelGrid
from napari_microwave.model.scene import Scene
from napari_microwave.results import Result
from napari_microwave.settings.model import InversionSettings, RefinementSettings

# Those that shape an image. The phantom, the noise and the seed belong to the scan itself.
_SHAPING = (
    "scaling", "dispersion", "calibrate", *InversionSettings.model_fields,
    *RefinementSettings.model_fields,
)  # fmt: skip
_SHAPING_WITH_PLANE_WAVES = ("omega", "views", "receivers", "receiver_spacing_mm", "duration")
_DESCRIBING = ("background_permittivity", "background_conductivity", "background_relaxation")
_BAND_TOLERANCE = 0.05  # of each end: two sweeps of one band need not share their frequencies
_MOVED = 0.5  # a shift that removes this share of the squared change is what changed
_LEAST_SHIFT_MM = 0.5
_UNLIKE = 0.5  # the least correlation of two images of one object


def mismatches(later: Result, earlier: Result) -> Iterator[str]:
    """Clauses on how the set-ups differ, each with the later value first."""
    pair = later, earlier
    scenes = [result.final.scene for result in pair]
    for what, describe in (("are", _kind), ("have the liquids", _liquid), ("hold at", _frequency)):
        new, old = map(describe, pair)
        if new != old and not (describe is _liquid and _are_fitted_alike(later, earlier)):
            yield f"they {what} {new} (later) and {old} (earlier)."
    if scenes[0].scanner != scenes[1].scanner and not _are_fitted_alike(later, earlier):
        both = all(scene.scanner for scene in scenes)
        fault = "their scanners differ" if both else "only one of them was imaged with a scanner"
        yield f"{fault}. Image both with the same --scanner."
    slack_mm = max(result.settings.sampling_mm for result in pair)
    if min(_overhang_mm(*scenes), _overhang_mm(*scenes[::-1])) > slack_mm:
        yield "neither imaged region holds the other, so their frames or their arrays differ."
    if _kind(later) == _kind(earlier):  # else nearly all of the rest differs too
        yield from _other_data(later, earlier)
        yield from _other_settings(later, earlier)


def mesh_doubts(later: Result, earlier: Result) -> Iterator[str]:
    new, old = later.settings.sampling_mm, earlier.settings.sampling_mm
    if new != old:
        yield (
            f"The meshes have steps of {new:g} mm (later) and {old:g} mm (earlier), so a small "
            "change may be their own. Use one `sampling_mm` for both."
        )


def misregistration(later: np.ndarray, earlier: np.ndarray, voxels: VoxelGrid) -> Iterator[str]:
    """From the images alone: each is its blurred ε less the liquid's, on `voxels`.

    A result does not hold its antennas, so only this shows a frame that is turned about them.
    """
    from skimage.registration import phase_cross_correlation  # slow to import

    norms = [float(np.linalg.norm(image)) for image in (later, earlier)]
    if min(norms) <= 0.5 * max(norms):  # something came or went, and nothing can be matched
        return
    later, earlier = later.squeeze(), earlier.squeeze()
    shift = phase_cross_correlation(later, earlier, upsample_factor=10, normalization=None)[0]
    moved = ndimage.shift(earlier, shift, order=1, mode="nearest")
    shift_mm = float(np.linalg.norm(shift * voxels.spacing_mm[: len(shift)]))
    left, whole = (np.square(later - image).sum() for image in (moved, earlier))
    if shift_mm >= _LEAST_SHIFT_MM and left < (1 - _MOVED) * whole:
        yield (
            f"most of the change is a shift by {shift_mm:.2g} mm, so the object has moved or "
            "their frames differ."
        )
    elif np.vdot(later, earlier) < _UNLIKE * norms[0] * norms[1]:
        yield "they hardly resemble each other, so their objects or their frames differ."


def _kind(result: Result) -> str:
    final = result.final
    if final.scene.flat:
        return "2D"
    antennas = final.spectra is not None or result.settings.sources != "plane_waves"
    walls = " between Neumann boundaries" if final.scene.walls == "reflecting" else ""
    return "3D by antennas" if antennas else f"3D by plane waves{walls}"


def _are_fitted_alike(later: Result, earlier: Result) -> bool:
    """Whether one description may have led to both scenes, by fits to two empty scans."""
    settings, new, old = later.settings, later.final.scene, earlier.final.scene
    if any(getattr(settings, key) != getattr(earlier.settings, key) for key in _DESCRIBING):
        return False
    if (
        abs(new.background / old.background - 1) > settings.liquid_tolerance
        or later.final.spectra is None
    ):
        return False
    if new.scanner is None or old.scanner is None:
        return new.scanner is old.scanner
    feeds = new.scanner.feeds_mm, old.scanner.feeds_mm
    wired = replace(new.scanner.filled_with(old.scanner.liquid), antennas=old.scanner.antennas)
    near = (
        len(feeds[0]) == len(feeds[1])
        and np.abs(np.subtract(*feeds)).max() <= settings.antenna_tolerance_mm
    )
    return near and wired == old.scanner


def _liquid(result: Result) -> str:
    scene = result.final.scene
    words = f"ε = {scene.background:.4g}, σ = {scene.background_conductivity:.4g} S/m"
    if scene.background_relaxation is not None:
        words += ", Δε = {:.4g}, τ = {:.4g} ps".format(*scene.background_relaxation)
    return words


def _frequency(result: Result) -> str:
    return f"{result.settings.frequency_ghz:.4g} GHz"


def _overhang_mm(scene: Scene, other: Scene) -> float:
    """How far the imaged region of one scene reaches out of the other's."""
    corners = np.array(list(product(*scene.region_mm.T)))
    points = other.from_world(scene.to_world(corners))
    return float(np.abs(points - points.clip(*other.region_mm)).max())


def _other_data(later: Result, earlier: Result) -> Iterator[str]:
    new, old = later.final.spectra, earlier.final.spectra
    if new is None or old is None or not (later.final.stopped and earlier.final.stopped):
        return
    bands = [spectra.frequencies_ghz[[0, -1]] for spectra in (new, old)]
    if not np.allclose(bands[0], bands[1], rtol=_BAND_TOLERANCE):
        ours, theirs = ("{:.3g} to {:.3g} GHz".format(*band) for band in bands)
        yield f"they fit the frequencies {ours} (later) and {theirs} (earlier)."
    if len(ports := np.setxor1d(new.ports, old.ports)):
        listed = ", ".join(map(str, ports[:8])) + ", …" * (len(ports) > 8)
        yield f"only one of them uses these ports: {listed}. Give both the same `ports_off`."


def _other_settings(later: Result, earlier: Result) -> Iterator[str]:
    keys = _SHAPING + (_SHAPING_WITH_PLANE_WAVES if later.final.spectra is None else ())
    new, old = (result.settings.model_dump(include=set(keys)) for result in (later, earlier))
    for values, result in ((new, later), (old, earlier)):
        values["polarisation"] = result.final.scene.flat and (result.settings.polarisation or "TM")
    if differing := [f"`{key}`" for key in new if new[key] != old[key]]:
        yield f"their settings differ in {', '.join(differing)}. Image both with the same."
