"""The paper's ½ γ ‖ε − 1‖²."""

from dataclasses import dataclass

import numpy as np

from napari_microwave.inversion.regularisers.penalty import Penalty, Problem


@dataclass(frozen=True, eq=False)
class Tikhonov(Penalty):
    gamma: float
    mass: np.ndarray  # (node,)

    def added(
        self, model: np.ndarray, noise_floor: float, value: float, gradient: np.ndarray
    ) -> float:
        contrast = model[0] - 1
        gradient[0] += self.gamma * self.mass * contrast
        return value + self.gamma / 2 * float(self.mass @ contrast**2)


def penalty(problem: Problem) -> Penalty | None:
    gamma = problem.settings.regularisation
    return Tikhonov(gamma, problem.mesh.mass) if gamma else None
