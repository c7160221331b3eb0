"""The regularisers: terms added to the misfit, to choose among images that fit the data alike.

Their weights were chosen over many breasts and other objects. docs/results.md gives the outcome.
"""

from math import log, sqrt
from typing import Any

import numpy as np
from scipy import sparse

from napari_microwave.model.maps import CONDUCTIVITY_SCALE
from napari_microwave.model.mesh import Mesh
from napari_microwave.schema import require
from napari_microwave.settings import Settings
from napari_microwave.simulation.simulation import Simulation

_EDGE_SLOPE = 40.0  # about 1.5 backgrounds in 4 mm; steeper slopes are penalised ever less
_CAUCHY_WEIGHT = 28e3  # about one for each edge of a 4 mm mesh, in a unit volume
_ROUNDED_SLOPE = 3.0  # about a tenth in 4 mm; total variation is quadratic below it
_OF_PERMITTIVITY = 0.09  # the weight of log ε's variation, which damps ripples and keeps edges
_POWER = 0.55  # of ε, whose variation counts below the liquid's: that of log ε would lift air
_OF_INDEX = 0.75  # times the liquid's refractive index, the weight of slopes in what is not tissue
# The weights of the variation and of the square of σ's departure. Tissue keeps near its line, and
# for anything else they only damp what the data do not see.
_OF_DEPARTURE, _OF_FREE_CONDUCTIVITY = (0.3, 20.0), (0.03, 0.02)
_GAUSSIAN_WEIGHT = 0.8  # beside the logarithm of the misfit; `smoothness` only ever lowers it
_OF_PATIENT = 0.1  # of that weight: a drawn chest may be far off, and must be free to move
_LEAST_VARIANCE = 0.1  # of the contrast, or an image that is still empty would be held there
_PROBES = 8  # random vectors that estimate the diagonal of a user's Hessian
_PASS_THE_CLASS = (
    "A refinement has changed the unknowns. If the regulariser depends on them, pass its class, "
    "which is then made anew for each mesh."
)


class Slopes:
    """The slopes ∂u / s of a nodal function along the mesh's axis edges, and two penalties on them.

    s is a unit of slope. Edges with no end among the `free` nodes (node,) are left out.
    """

    def __init__(self, mesh: Mesh, unit: float, free: np.ndarray | None = None) -> None:
        nodes = sparse.eye_array(mesh.size, format="csr")
        slopes, volumes = [], []
        for level, axis, tails, heads in mesh.axis_edges():
            if free is not None:
                tails, heads = np.array([tails, heads])[:, free[tails] | free[heads]]
            length = mesh.grid.step[axis] / 2**level
            slopes.append((nodes[heads] - nodes[tails]) / (length * unit))
            volumes.append(np.full(len(tails), mesh.cell_volume(level)))
        self._matrix, self._volumes = sparse.vstack(slopes), np.concatenate(volumes)

    def cauchy(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        """Σ over the axes of ∫ ½ log(1 + (∂u / s)²), and its gradient (node,)."""
        slopes = self._matrix @ values
        growth = 1 + slopes**2
        gradient = self._matrix.T @ (self._volumes * slopes / growth)
        return float(self._volumes @ np.log(growth)) / 2, gradient

    def variation(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        """Σ over the axes of ∫ √(1 + (∂u / s)²) − 1, a smooth total variation, and its gradient."""
        slopes = self._matrix @ values
        lengths = np.sqrt(1 + slopes**2)
        gradient = self._matrix.T @ (self._volumes * slopes / lengths)
        return float(self._volumes @ (lengths - 1)), gradient

    def curvature(self, values: np.ndarray) -> np.ndarray:
        """The diagonal (node,) of the quadratic that touches the `variation` from above."""
        return self._matrix.power(2).T @ (self._volumes / np.hypot(1, self._matrix @ values))


class Term:
    """A regulariser: a function of the model. Models and gradients are (ε | σ, node), scaled."""

    def __call__(self, model: np.ndarray) -> tuple[float, np.ndarray]:
        """The value and the gradient."""
        raise NotImplementedError

    def curvature(self, model: np.ndarray) -> np.ndarray | float:
        """About its second derivatives (εε | σσ | εσ, node) by the values of one node.

        They only scale the inner steps of Gauss-Newton.
        """
        return 0.0


class Tikhonov(Term):
    """The paper's ½ γ ‖ε − 1‖²."""

    def __init__(self, simulation: Simulation, gamma: float) -> None:
        self._weights = np.outer([gamma, 0], simulation.mesh.mass)

    def __call__(self, model: np.ndarray) -> tuple[float, np.ndarray]:
        gradient = self._weights * (model - 1)
        return float(gradient[0] @ (model[0] - 1)) / 2, gradient


class CauchyPrior(Term):
    """A Cauchy prior on the slopes of ε, and of σ where that is unknown: α `Slopes.cauchy`.

    It grows with speckle and spares edges. It serves data whose noise is known, and α follows from
    that noise.
    """

    def __init__(self, simulation: Simulation, smoothness: float, noise_floor: float) -> None:
        self._slopes = Slopes(simulation.mesh, _EDGE_SLOPE)
        self._scales = [1.0, CONDUCTIVITY_SCALE][simulation.materials.unknown_rows]
        # noise floor × spread² is the misfit that makes the data e times less likely.
        self._weight = smoothness * simulation.stage.misfit_sd**2 * _CAUCHY_WEIGHT * noise_floor

    def __call__(self, model: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = 0.0, np.zeros(model.shape)
        for row, scale in enumerate(self._scales):
            roughness, derivative = self._slopes.cauchy(model[row] / scale)
            value += self._weight * roughness
            gradient[row] = self._weight / scale * derivative
        return value, gradient


class TotalVariation(Term):
    """Total variation (Rudin, Osher and Fatemi 1992), for data whose error is unknown:

        a TV(log ε) + b TV(δσ) + ½ c ‖δσ‖²

    δσ is σ's departure from the tissue line. Each part is a mean over the free nodes, and counts
    from the `reference` model, so that a drawn chest costs nothing.
    """

    def __init__(self, simulation: Simulation, smoothness: float, reference: np.ndarray) -> None:
        self._materials = simulation.materials
        self._mass = simulation.mesh.mass * simulation.free
        self._weight = smoothness / self._mass.sum()
        self._of_steps, self._of_size = (
            _OF_DEPARTURE if self._materials.tissue_line else _OF_FREE_CONDUCTIVITY
        )
        slope = _ROUNDED_SLOPE
        if self._materials.takes_any_material:
            # Short waves feel a fainter ripple, and would use it to fit the grid's error.
            slope /= _OF_INDEX * sqrt(self._materials.background)
        self._slopes = Slopes(simulation.mesh, slope, simulation.free)
        self._drawn = self._varied(reference)[0]

    def __call__(self, model: np.ndarray) -> tuple[float, np.ndarray]:
        varied, rise, along = self._varied(model)
        height, departure = varied - self._drawn
        edges, by_height = self._slopes.variation(height)
        steps, by_departure = self._slopes.variation(departure)
        size = self._of_size * self._mass * departure
        value = _OF_PERMITTIVITY * edges + self._of_steps * steps + float(size @ departure) / 2
        by_conductivity = (self._of_steps * by_departure + size) / CONDUCTIVITY_SCALE
        by_permittivity = _OF_PERMITTIVITY * by_height * rise - along * by_conductivity
        return self._weight * value, self._weight * np.array([by_permittivity, by_conductivity])

    def curvature(self, model: np.ndarray) -> np.ndarray:
        varied, rise, along = self._varied(model)
        of_height, of_departure = map(self._slopes.curvature, varied - self._drawn)
        first = _OF_PERMITTIVITY * of_height * rise**2
        second = (
            self._of_steps * of_departure + self._of_size * self._mass
        ) / CONDUCTIVITY_SCALE**2
        return self._weight * np.array([first + along**2 * second, second, -along * second])

    def _varied(self, model: np.ndarray) -> tuple[np.ndarray, ...]:
        """(height | δσ, node), whose variations count; the height's slope by ε; the tissue line's.

        The height is log ε, but that would lift air and plastic in a dense liquid. So for what is
        not tissue, a power of ε takes its place below the liquid's. δσ is in units of
        `CONDUCTIVITY_SCALE`, and is 0 if σ is known.
        """
        materials, height, rise = self._materials, np.log(model[0]), 1 / model[0]
        if materials.takes_any_material:
            power = np.minimum(model[0], 1) ** _POWER
            height, rise = height.clip(0) + (power - 1) / _POWER, power * rise
        usual, along = materials.usual_conductivity(model[0])
        is_sought = not materials.conductivity_is_known
        departure = is_sought * (model[1] - usual) / CONDUCTIVITY_SCALE
        return np.array([height, departure]), rise, is_sought * along


class GaussianPrior(Term):
    """A Gaussian prior of unknown variance on the contrast c: w log(1 + mean c² / least variance).

    c is twice the rise of the refractive index over that of the `reference` model. The variance is
    thus the image's own. It keeps single nodes from rising to mimic what the mesh cannot hold.
    """

    def __init__(self, simulation: Simulation, smoothness: float, reference: np.ndarray) -> None:
        self._drawn, mass = np.sqrt(reference[0]), simulation.mesh.mass * simulation.free
        self._shares = mass / mass.sum() * np.where(simulation.background[0] == 1, 1, _OF_PATIENT)
        self._weight = _GAUSSIAN_WEIGHT * min(smoothness, 1)

    def __call__(self, model: np.ndarray) -> tuple[float, np.ndarray]:
        index = np.sqrt(model[0])
        contrast = 2 * (index - self._drawn)
        variance = _LEAST_VARIANCE + self._shares @ contrast**2
        gradient = 2 * self._weight / variance * self._shares * contrast / index
        return self._weight * log(variance / _LEAST_VARIANCE), np.outer([1, 0], gradient)

    def curvature(self, model: np.ndarray) -> np.ndarray:
        variance = _LEAST_VARIANCE + 4 * self._shares @ (np.sqrt(model[0]) - self._drawn) ** 2
        return np.outer([1, 0, 0], 2 * self._weight / variance * self._shares / model[0])


def built_in(
    simulation: Simulation, settings: Settings, noise_floor: float, reference: np.ndarray
) -> list[Term]:
    """The terms that the settings `regularisation` and `smoothness` ask for, with these data."""
    terms: list[Term] = []
    if settings.regularisation:
        terms.append(Tikhonov(simulation, settings.regularisation))
    if settings.smoothness and simulation.engine.noise_is_known:
        terms.append(CauchyPrior(simulation, settings.smoothness, noise_floor))
    elif settings.smoothness:
        terms.append(TotalVariation(simulation, settings.smoothness, reference))
        if simulation.materials.tissue_line:
            terms.append(GaussianPrior(simulation, settings.smoothness, reference))
    return terms


class UsersTerm(Term):
    """A user's regulariser as a function of the model.

    It has `value(m)` and `gradient(m)` of the unknowns m, and may have `hessian_product(m, v)`.
    """

    def __init__(self, given: Any, simulation: Simulation) -> None:
        """`given` is the regulariser, or what makes one for the unknowns of a simulation."""
        is_maker = isinstance(given, type) or (callable(given) and not hasattr(given, "value"))
        self._term = given(simulation) if is_maker else given
        self._map = simulation.map
        self._advice = _PASS_THE_CLASS if simulation.mesh.depth and not is_maker else ""
        require(
            all(callable(getattr(self._term, name, None)) for name in ("value", "gradient")),
            "A regulariser needs the methods `value(m)` and `gradient(m)`.",
        )

    def __call__(self, model: np.ndarray) -> tuple[float, np.ndarray]:
        m = self._map.inverse(model)
        try:
            value, gradient = float(self._term.value(m)), np.asarray(self._term.gradient(m))
        except Exception as error:
            if self._advice:
                error.add_note(self._advice)
            raise
        require(
            gradient.shape == m.shape and np.isfinite(np.append(gradient, value)).all(),
            f"The regulariser must give a finite value, and a finite gradient of the shape "
            f"{m.shape}; it gave {value:.3g} and {gradient.shape}. {self._advice}".rstrip(),
        )
        return value, self._by_model(gradient, 1)

    def curvature(self, model: np.ndarray) -> np.ndarray | float:
        """Hutchinson's estimate of the diagonal, from products with random signs."""
        if not hasattr(self._term, "hessian_product"):
            return 0.0
        m = self._map.inverse(model)
        probes = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, len(m)))
        diagonal = np.mean([v * self._term.hessian_product(m, v) for v in probes], axis=0)
        return np.insert(self._by_model(diagonal.clip(0), 2), 2, 0, axis=0)

    def _by_model(self, derivative: np.ndarray, order: int) -> np.ndarray:
        """A first or second derivative by the unknowns, as one by the model."""
        scale = self._map.scale
        return self._map.placed(derivative.reshape(scale.shape) / scale**order)
