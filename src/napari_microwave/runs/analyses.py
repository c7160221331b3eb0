"""The analyses that need more than an image: a radar image, the point spread, and a change.

The last two solve the fields of a finished image once more. A radar image needs no solver, so none
is loaded until then.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from napari_microwave.analysis.changes import Unpaired, change_between
from napari_microwave.analysis.differences import Difference
from napari_microwave.analysis.radar import RadarImage, radar_image
from napari_microwave.analysis.uncertainty import LinearisedImage, PointSpread, point_spread_at
from napari_microwave.errors import InputError
from napari_microwave.io.summary import as_result, require_type
from napari_microwave.io.toml_files import read_scanner
from napari_microwave.model.medium import to_nodes, to_voxels
from napari_microwave.results import Result
from napari_microwave.schema import require
from napari_microwave.settings import Settings
from napari_microwave.simulation.scenes import for_any_material, in_scanner
from napari_microwave.survey.scan import Measurements, Scan


def beamform(scan: Scan | Measurements, settings: Settings) -> RadarImage:
    """Makes a radar image of what the scan adds to its empty scan, `scan.empty`.

    It takes what `load_scan` returns, or measurements that hold a scan.
    """
    spectra: Any = getattr(scan, "scan", scan)
    require_type("scan", spectra, Scan)
    require_type("settings", settings, Settings)
    scanner = read_scanner(settings.scanner) if settings.scanner else None
    return radar_image(spectra, in_scanner(settings, scanner))


@contextmanager
def linearised(
    measurements: Measurements, result: Result, cancelled: Callable[[], bool] = lambda: False
) -> Iterator[LinearisedImage]:
    """The data's linear dependence on the image, about the result's last one.

    That image is carried to the first mesh, where its fields are solved once and then held.
    """
    from napari_microwave.runs.computing import Simulation

    require_type("measurements", measurements, Measurements)
    last, settings = result.final, result.settings
    if last.verdict and "priors_dropped" in last.verdict.evidence:
        settings = for_any_material(measurements, settings) or settings
    with (
        Simulation(measurements, settings, cancelled=cancelled) as first,
        threadpool_limits(1, "blas"),
    ):
        if last.mesh.grid != first.mesh.grid or last.scene.voxels != first.scene.voxels:
            raise InputError(
                "The result was not made from these measurements: their meshes differ. Give the "
                "ones that it was reconstructed from."
            )
        model = first.materials.model_of(*last.nodal)
        if last.mesh.depth:
            scene, empty = first.scene, first.materials.empty(1)
            volumes = (to_voxels(scene, row, last.mesh) for row in model - empty)
            model = empty + [to_nodes(scene, volume, first.mesh) for volume in volumes]
            model[0], model[1] = model[0].clip(*first.materials.bounds), model[1].clip(0)
        yield LinearisedImage(first, first.constrained(model))


def point_spread(
    measurements: Measurements,
    result: Result | str | Path,
    point_mm: Sequence[float],
    *,
    cancelled: Callable[[], bool] = lambda: False,
) -> PointSpread:
    """How the image would show a small rise of ε at a point, in the frame of its affine.

    The `result` was made from the `measurements`, and may be given as its folder.
    """
    point = np.asarray(point_mm)
    is_point = point.shape == (3,) and point.dtype.kind in "fiu" and np.isfinite(point).all()
    require(is_point, "`point_mm` must be three finite numbers: x, y and z in mm.")
    with linearised(measurements, as_result(result), cancelled) as image:
        return point_spread_at(image, point.astype(float))


def scan_difference(
    later: Measurements,
    earlier: Measurements,
    result: Result | str | Path,
    *,
    cancelled: Callable[[], bool] = lambda: False,
) -> Difference:
    """The change between two scans of one array, given the earlier one's `result` or its folder."""
    require_type("later", later, Measurements)
    require_type("earlier", earlier, Measurements)
    if later.scan is None or earlier.scan is None:
        raise Unpaired("Plane waves are not compared as scans.")
    if later.scene.background != earlier.scene.background:
        raise Unpaired("The scans were not made in the same liquid.")
    with linearised(earlier, result := as_result(result), cancelled) as image:
        return change_between(later.scan, earlier.scan, image, result)
