"""What is added to the misfit, to choose among the images that fit the data alike."""

from napari_microwave.inversion.regularisers import image_prior, speckle, tikhonov
from napari_microwave.inversion.regularisers.penalty import Penalty, Problem

_MAKERS = (
    image_prior.penalty,
    tikhonov.penalty,
    speckle.penalty,
)


def penalties_of(problem: Problem) -> list[Penalty]:
    return [penalty for make in _MAKERS if (penalty := make(problem)) is not None]
