"""The maps that lead from the unknowns to the medium that a solver takes, with their derivatives.

    x ──NodalMap──▶ (ε, δσ) ──TiedConductivity──▶ model (ε, σ) ──MaterialMap──▶ (ε∞, σ, Δε)

All values are in the scene's scaled units, and ε is over the liquid's.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from napari_microwave.model.materials import Material

CONDUCTIVITY_SCALE = 3.0
"""A scaled σ that changes the data about as much as one unit of ε."""

FAT, TUMOUR = 2.4, 67.0  # the ε between which the published curves of breast tissue lie
_NEARLY_AIR = 1.5  # a lower bound under this ε shows that the user expects more than tissue
_POLE_FROM, _POLE_SHARE = 8.0, 0.8  # tissue's Δε is about this share of its ε above that of fat
_POLE_ROUNDING = 3.0  # of that corner, in ε
_LIQUID_REACH = 0.5  # ε within this share of a dispersive liquid's has part of the liquid's pole
_HIGHEST_CONDUCTIVITY = 20.0  # S/m, above any tissue up to 15 GHz
_NEARLY_METAL = 1000.0  # S/m: at 1 GHz a wave enters it by half a millimetre
_METAL_S_PER_M, _METAL_LOSS_TANGENT = 4.0, 2.0  # no tissue or usual saline exceeds both
_LEAST_LOSS = 0.005  # static S/m for each unit of ε; gland has over three times this
_TOO_LOSSY = 0.3  # the share of the Debye poles that lies where there is less
_PRESSED = 0.25  # of log² ε. A breast's fat has up to half as much at the lower bound.
_NEAR_BOUND = 0.85  # of the upper one. Smoothing keeps an image off it.
_STEP = 1e-4  # of ε, for the slopes of what follows from it


@dataclass(frozen=True)
class MaterialMap:
    """The map from a model (ε | σ, node) to a Debye medium, ε∞ + Σ Δε / (1 + jωτ) + σ / jω.

    The data cannot tell each node's Δε, so it follows from ε as it does in tissue and in the
    liquid. A model's ε is the real part at `omega`, over the liquid's there.

    An unknown σ is the static one. A known σ is the whole at `reported`, the poles' loss included.
    """

    background: float  # the unit of ε: the liquid's at `reported`, relative to vacuum
    conductivity_unit: float  # S/m
    liquid: Material
    liquid_tau: float  # that of tissue, if the liquid has no pole
    omega: float
    reported: float  # the ω at which values are given and reported
    tissue_tau: float  # 0 where tissue has no pole
    bounds: tuple[float, float]  # of a model's ε
    tissue_line: float = 0.0  # S/m that tissue gains for each unit of ε; 0 if σ is not tied to ε
    conductivity_is_known: bool = False

    @cached_property
    def liquid_medium(self) -> tuple[float, float, float]:
        """The liquid's scaled ε∞, static σ and Δε."""
        liquid, unit = self.liquid, self.background
        conductivity = liquid.conductivity / self.conductivity_unit
        return liquid.permittivity / unit, conductivity, liquid.relaxation / unit

    def liquid_at(self, omega: np.ndarray) -> np.ndarray:
        """The liquid's complex scaled ε, at scaled frequencies that may be complex."""
        (permittivity, conductivity, pole), s = self.liquid_medium, 1j * omega
        return permittivity + pole / (1 + s * self.liquid_tau) + conductivity / s

    @property
    def taus(self) -> list[float]:
        """The scaled relaxation times of the poles in `medium`, the liquid's first."""
        return [tau for tau in dict.fromkeys([self.liquid_tau, self.tissue_tau]) if tau]

    @property
    def unknown_rows(self) -> slice:
        """The rows of a model that are sought."""
        return slice(1 if self.conductivity_is_known else 2)

    @property
    def takes_any_material(self) -> bool:
        """Whether σ is free of ε, and ε may fall below a liquid's to about that of air."""
        return not self.tissue_line and self.bounds[0] < min(1, _NEARLY_AIR / self.background)

    @property
    def highest_conductivity(self) -> float:
        """The upper bound of a model's scaled σ."""
        highest = _NEARLY_METAL if self.takes_any_material else _HIGHEST_CONDUCTIVITY
        return highest / self.conductivity_unit

    @property
    def model_bounds(self) -> np.ndarray:
        """The lowest and the highest values of a model: (lower | upper, ε | σ, 1)."""
        return np.transpose([self.bounds, (0, self.highest_conductivity)])[..., None]

    @property
    def lowest_permittivity(self) -> float:
        """The lowest ε∞ of any model, which sets the time step."""
        permittivity = np.append(np.linspace(*self.bounds, 400), 1)
        return float(self.medium(np.array([permittivity, np.inf * permittivity]))[0].min())

    def empty(self, nodes: int) -> np.ndarray:
        """The model of the liquid alone."""
        conductivity = self.liquid_medium[1]
        if self.conductivity_is_known:
            conductivity += self._loss(self._poles(np.ones(1)), self.reported)[0]
        return np.repeat(np.array([[1], [conductivity]], np.float32), nodes, axis=1)

    def medium(self, model: np.ndarray) -> np.ndarray:
        """The Debye medium of a model: (ε∞ | static σ | Δε for each of `taus`, node)."""
        if not self.taus:
            return model
        poles, static = self._poles(model[0]), model[1]
        if self.conductivity_is_known:
            poles, static = self._within(poles, static)
        return np.vstack([self._level * model[0] - self._real(poles, self.omega), static, poles])

    def slopes(self, model: np.ndarray) -> np.ndarray:
        """The derivative of `medium` by ε, by central differences. That by σ is 1 in its row."""
        step = np.array([[_STEP], [0]])
        return (self.medium(model + step) - self.medium(model - step)) / (2 * _STEP)

    def model_gradient(self, model: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """The gradient by the model (ε | σ, node), from one by the rows of `medium`."""
        if not self.taus:
            return gradient[:2]
        return np.array([np.sum(self.slopes(model) * gradient, axis=0), gradient[1]])

    def spectrum(self, omega: np.ndarray | float) -> np.ndarray:
        """(..., row of `medium`): what one unit of each adds to the complex ε at each ω."""
        s = 1j * np.asarray(omega)
        poles = (1 / (1 + s * tau) for tau in self.taus)
        return np.stack([np.ones_like(s), 1 / s, *poles], axis=-1)

    def as_reported(self, model: np.ndarray) -> np.ndarray:
        """A model's ε and σ at the frequency `reported`, with the poles' loss in σ."""
        if not self.taus:
            return model
        values = self.spectrum(self.reported) @ self.medium(model)
        return np.array([values.real, -self.reported * values.imag], np.float32)

    def model_of(self, permittivity: np.ndarray, conductivity: np.ndarray) -> np.ndarray:
        """The inverse of `as_reported`, as far as a static σ can be positive."""
        model = np.array([permittivity, conductivity])
        if self.taus:
            table = np.append(np.linspace(1e-3, 1, 500), np.geomspace(1, 200, 1500)[1:])
            reported = self.as_reported(np.array([table, 0 * table + 1e3]))[0]
            model[0] = np.interp(permittivity, np.maximum.accumulate(reported), table)
            if not self.conductivity_is_known:
                model[1] = self._within(self._poles(model[0]), conductivity)[1]
        return model

    def fitted(
        self, permittivity: np.ndarray, conductivity: np.ndarray, pole: np.ndarray | None
    ) -> np.ndarray:
        """The Debye medium of a truth: ε and σ at `reported`, and Δε (τ, node) if it has one."""
        if not self.taus:
            return np.array([permittivity, conductivity])
        poles = self._poles(permittivity) if pole is None else pole
        poles, static = self._within(poles, conductivity)
        return np.vstack([permittivity - self._real(poles, self.reported), static, poles])

    def usual_conductivity(self, permittivity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The tissue line: the static σ that tissue of this ε tends to have, and its slope.

        It runs through the liquid, so that the empty scene departs from it nowhere.
        """
        slope = self.tissue_line * self._level * self.background / self.conductivity_unit
        line = self.liquid_medium[1] + slope * (permittivity - 1)
        if not (slope and self.taus):
            return line, np.full_like(permittivity, slope)
        above, here, below, liquid = (
            self._loss(self._poles(values.astype(float)), self.omega)
            for values in (permittivity + _STEP, permittivity, permittivity - _STEP, np.ones(1))
        )
        return line - here + liquid, slope - (above - below) / (2 * _STEP)

    def is_like_metal(self, model: np.ndarray) -> np.ndarray:
        """Marks the nodes whose σ is above that of any tissue or saline of that ε."""
        permittivity, conductivity = self.as_reported(model)
        least = _METAL_LOSS_TANGENT * self.reported * permittivity
        return conductivity > np.maximum(least, _METAL_S_PER_M / self.conductivity_unit)

    def is_no_tissue(self, model: np.ndarray, background: np.ndarray, mass: np.ndarray) -> bool:
        """Whether much of an image has less loss than any tissue, or presses on the lowest ε."""
        poles = (self.medium(model) - self.medium(background))[2:].sum(axis=0).clip(0)
        least = _LEAST_LOSS * self.background / self.conductivity_unit * model[0]
        amounts = mass * np.log(model[0] / background[0]) ** 2
        pressed = amounts[model[0] < 1.05 * self.bounds[0]].sum() > _PRESSED * amounts.sum()
        return bool(pressed or poles[model[1] < least].sum() > _TOO_LOSSY * poles.sum())

    def may_distort(self, permittivity: np.ndarray) -> bool:
        """Whether tissue's priors may hold back uniform objects that a first image shows so.

        It shows them too faint, so one below the liquid's ε may well be air. And the line of σ
        runs through the liquid, so it misses tissue if that lies beyond them all.
        """
        is_extreme = (permittivity < 1) | (permittivity > _NEAR_BOUND * self.bounds[1])
        return bool(is_extreme.any() or self._level * self.background > TUMOUR)

    @cached_property
    def _level(self) -> float:
        """The liquid's ε at `omega`, in units of `background`."""
        return float(self.liquid_at(np.array(self.omega)).real)

    def _real(self, poles: np.ndarray, omega: float) -> np.ndarray:
        """What poles (τ, node) add to ε at this frequency."""
        return self.spectrum(omega)[2:].real @ poles

    def _loss(self, poles: np.ndarray, omega: float) -> np.ndarray:
        """What poles (τ, node) add to σ at this frequency."""
        return -omega * self.spectrum(omega)[2:].imag @ poles

    def _within(self, poles: np.ndarray, total: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The poles, weakened where their loss exceeds a `total` σ, and the static σ left."""
        loss = self._loss(poles, self.reported)
        return poles * np.clip(total / loss.clip(1e-12), 0, 1), np.maximum(total - loss, 0)

    def _poles(self, permittivity: np.ndarray) -> np.ndarray:
        """The Δε (τ, node) that goes with each ε. It is smooth, and at ε = 1 the liquid's."""
        poles, own = np.zeros((len(self.taus), len(permittivity))), self._level * self.background
        if pole := self.liquid_medium[2]:
            away = np.clip((permittivity - 1) / _LIQUID_REACH, -1, 1)
            poles[0] = pole * permittivity * (1 - away**2) ** 2
        if self.tissue_tau:
            above = np.maximum(permittivity - max(_POLE_FROM / own, 1), 0)
            poles[-1] += self._level * _POLE_SHARE * above**2 / (above + _POLE_ROUNDING / own)
        return poles


@dataclass(frozen=True, eq=False)
class NodalMap:
    """The map from flat unknowns x to a model (ε | σ, node).

    On the free nodes ε = s₀ x₀, or exp(s₀ x₀) if the map is logarithmic, and σ = s₁ x₁. A scale s
    of one row leaves σ fixed. All that is not sought keeps its value in `fixed`.
    """

    fixed: np.ndarray  # (ε | σ, node)
    free: np.ndarray | slice  # the index of the free nodes
    scale: np.ndarray  # (sought row, free node)
    logarithmic: bool = False

    def __call__(self, x: np.ndarray) -> np.ndarray:
        values, model = x.reshape(self.scale.shape) * self.scale, self.fixed.astype(float)
        if self.logarithmic:
            values[0] = np.exp(values[0])
        model[: len(values), self.free] = values
        return model

    def inverse(self, model: np.ndarray) -> np.ndarray:
        """The unknowns of a model, or of one column (ε | σ, 1) that stands for every node."""
        values = self.sought(np.broadcast_to(model, self.fixed.shape)).astype(float)
        if self.logarithmic:
            values[0] = np.log(values[0])
        return (values / self.scale).ravel()

    def slope(self, model: np.ndarray) -> np.ndarray:
        """The derivative at a model. It is diagonal, and has the shape of `scale`."""
        slope = self.scale.copy()
        if self.logarithmic:
            slope[0] *= model[0, self.free]
        return slope

    def transposed_times(self, model: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """The gradient by x, from one by the model."""
        return (self.sought(gradient) * self.slope(model)).ravel()

    def sought(self, nodal: np.ndarray) -> np.ndarray:
        """The entries of an array (ε | σ, node) that have an unknown, in the shape of `scale`."""
        return nodal[: len(self.scale), self.free]

    def placed(self, values: np.ndarray) -> np.ndarray:
        """The transpose of `sought`: an array (ε | σ, node) that is zero wherever all is fixed."""
        nodal = np.zeros(self.fixed.shape)
        nodal[: len(values), self.free] = values
        return nodal


@dataclass(frozen=True, eq=False)
class TiedConductivity:
    """The map from (ε | δσ, node) to a model, where δσ is σ's departure from the tissue line:

        σ = max(σ_tissue(ε) + δσ, 0)

    Nodes that are not free keep the σ of `fixed`, and have no departure.
    """

    materials: MaterialMap
    fixed: np.ndarray  # (ε | σ, node)
    free: np.ndarray  # (node,) bool

    def __call__(self, untied: np.ndarray) -> np.ndarray:
        tied = np.maximum(untied[1] + self.materials.usual_conductivity(untied[0])[0], 0)
        return np.array([untied[0], np.where(self.free, tied, self.fixed[1])])

    def inverse(self, model: np.ndarray) -> np.ndarray:
        """ε and δσ of a model."""
        departure = model[1] - self.materials.usual_conductivity(model[0])[0]
        return np.array([model[0], self.free * departure])

    def transposed_times(self, untied: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """The gradient by ε and δσ, from one by the model. A σ of 0 is not pushed further down."""
        usual, slope = self.materials.usual_conductivity(untied[0])
        by_departure = gradient[1] * ((untied[1] + usual > 0) | (gradient[1] < 0))
        return np.array([gradient[0] + slope * by_departure, by_departure])
