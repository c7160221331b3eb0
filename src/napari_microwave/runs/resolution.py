"""A finished image, solved once more to see what its data resolve."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np
from threadpoolctl import threadpool_limits

from napari_microwave.diagnostics.lattice import LinearisedImage
from napari_microwave.diagnostics.uncertainty import PointSpread, Posterior
from napari_microwave.errors import InputError
from napari_microwave.io.results.stored import require_iterates
from napari_microwave.results import Result
from napari_microwave.runs.computing import Simulation
from napari_microwave.survey.measurements import Measurements


@contextmanager
def linearised(
    measurements: Measurements, result: Result, cancelled: Callable[[], bool] = lambda: False
) -> Iterator[LinearisedImage]:
    """About the last image of a result. The fields are solved once, and held until the end."""
    require_iterates(result)
    last = result.final
    with (
        Simulation(measurements, result.settings, cancelled=cancelled) as first,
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
        stage = first.stage
        if measurements.views:  # plane waves have a Jacobian on the first mesh alone
            model = model[:, : first.mesh.size]
        elif last.mesh.depth:
            stage = first.engine.refined_stage(last.mesh, model, stage)
        simulation = first.at(stage, model)
        yield LinearisedImage(simulation, simulation.constrained(model))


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
