"""A finished image, solved once more for what its data resolve and for what has changed."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np
from threadpoolctl import threadpool_limits

from napari_microwave.analysis.changes import ChangeFinder, Unpaired
from napari_microwave.analysis.differences import Difference
from napari_microwave.analysis.uncertainty import LinearisedImage, PointSpread
from napari_microwave.calibration.checks import Posterior
from napari_microwave.errors import InputError
from napari_microwave.io.results.stored import require_iterates
from napari_microwave.model.medium import to_nodes, to_voxels
from napari_microwave.results import Result
from napari_microwave.runs.computing import Simulation
from napari_microwave.settings.objects import for_any_material
from napari_microwave.survey.measurements import Measurements


@contextmanager
def linearised(
    measurements: Measurements, result: Result, cancelled: Callable[[], bool] = lambda: False
) -> Iterator[LinearisedImage]:
    """About the last image, on the first mesh. The fields are solved once, and then held."""
    require_iterates(result)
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
        loss = last.nodal_conductivity
        model = first.materials.model_of(
            last.nodal_permittivity, 0 * last.nodal_permittivity if loss is None else loss
        )
        if last.mesh.depth:
            scene, empty = first.scene, first.materials.empty(1)
            volumes = (to_voxels(scene, row, last.mesh) for row in model - empty)
            model = empty + [to_nodes(scene, volume, first.mesh) for volume in volumes]
            model[0], model[1] = model[0].clip(*first.materials.bounds), model[1].clip(0)
        yield LinearisedImage(first, first.constrained(model))


def point_spread(
    measurements: Measurements,
    result: Result,
    point_mm: Sequence[float],
    *,
    cancelled: Callable[[], bool] = lambda: False,
) -> PointSpread:
    """How the image would show a small rise of ε at a point, in the frame of its affine."""
    point = np.asarray(point_mm, float)
    if point.shape != (3,) or not np.isfinite(point).all():
        raise InputError("`point_mm` must be three finite numbers: x, y and z in mm.")
    with linearised(measurements, result, cancelled) as image:
        return Posterior(image).point_spread(point)


def scan_difference(
    later: Measurements,
    earlier: Measurements,
    result: Result,
    *,
    cancelled: Callable[[], bool] = lambda: False,
) -> Difference:
    """The change between two scans of one array, given the `result` of the earlier."""
    if later.scan is None or earlier.scan is None:
        raise Unpaired("Plane waves are not compared as scans.")
    if later.scene.background != earlier.scene.background:
        raise Unpaired("The scans were not made in the same liquid.")
    with linearised(earlier, result, cancelled) as image:
        return ChangeFinder(image, earlier.scan, result).difference(later.scan)
