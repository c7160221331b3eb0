"""Debye media in scaled units, and how an image's ε and σ become one."""

from dataclasses import dataclass
from math import pi

import numpy as np

from napari_microwave.model.phantoms.dielectrics import RELAXATION_PS, tissue_line
from napari_microwave.model.scene import Scene
from napari_microwave.settings import SettingError, Settings

_FAT, _TUMOUR = 3.5, 62.0  # the range of ε in tissue
_POLE_FROM, _POLE_SHARE = 8.0, 0.8  # tissue's Δε is about this share of its ε above that of fat
_POLE_ROUNDING = 3.0  # of that corner, in ε
_LIQUID_REACH = 0.5  # ε within this share of a dispersive liquid's has part of the liquid's pole
_TISSUE_LINE = 0.024  # S/m for each unit of ε, from fat to gland, near 1.5 GHz


@dataclass(frozen=True)
class Debye:
    """ε∞ + Δε / (1 + jωτ) + σ / jω. All poles of a scene share one τ."""

    permittivity: float = 1.0  # ε∞
    conductivity: float = 0.0
    pole: float = 0.0  # Δε
    tau: float = 0.0  # 0 where nothing in the scene has a pole

    def at(self, omega: np.ndarray) -> np.ndarray:
        s = 1j * omega
        return self.permittivity + self.pole / (1 + s * self.tau) + self.conductivity / s


@dataclass(frozen=True)
class Materials:
    """A model is (ε | σ, node): ε at `omega`, and the static σ. Its Δε follows from its ε."""

    background: float  # the liquid's ε at `omega`, relative to vacuum
    conductivity_unit: float  # S/m
    liquid: Debye
    omega: float  # where values are reported
    tissue_poles: bool
    bounds: tuple[float, float]  # of a model's ε
    tissue_line: float = 0.0  # S/m that tissue gains for each unit of ε; 0 if σ is not tied to ε

    @classmethod
    def of(cls, scene: Scene, settings: Settings) -> "Materials":
        tissue_poles = settings.dispersion == "tissue"
        step, tau_ps = scene.background_relaxation or (0.0, RELAXATION_PS * tissue_poles)
        omega = 2 * pi * settings.frequency_ghz * scene.time_unit_ns
        tau, pole = tau_ps / 1000 / scene.time_unit_ns, step / scene.background
        real = pole / (1 + (omega * tau) ** 2)
        static = scene.background_conductivity / scene.conductivity_unit - real * omega**2 * tau
        if (1 - real) * scene.background < 1 - 1e-9 or static < 0:
            raise SettingError(
                "background_relaxation",
                f"at {settings.frequency_ghz:g} GHz this pole alone gives ε = "
                f"{1 + real * scene.background:.3g} and σ = "
                f"{real * omega**2 * tau * scene.conductivity_unit:.3g} S/m, more than the liquid "
                "has. Give `background_permittivity` and `background_conductivity` as they are at "
                "`frequency_ghz`, pole included.",
            )
        bounds = settings.permittivity_min, settings.permittivity_max
        if settings.bounds == "tissue":
            bounds = min(_FAT / scene.background, 1.0), max(_TUMOUR / scene.background, 1.2)
        liquid = Debye(1 - real, static, pole, tau)
        line = _TISSUE_LINE if tissue_poles else 0.0
        if settings.tie_conductivity and not tissue_poles:
            line = tissue_line(settings.frequency_ghz)
        units = scene.background, scene.conductivity_unit
        return cls(*units, liquid, omega, tissue_poles, bounds, line)

    @property
    def lowest_permittivity(self) -> float:
        """The lowest ε∞ of any model, which sets the time step."""
        permittivity = np.append(np.linspace(*self.bounds, 400), 1)
        return float(self.medium(np.array([permittivity, permittivity]))[0].min())

    def empty(self, nodes: int) -> np.ndarray:
        """The model of the liquid alone."""
        return np.repeat(np.array([[1], [self.liquid.conductivity]], np.float32), nodes, axis=1)

    def medium(self, model: np.ndarray) -> tuple[np.ndarray, ...]:
        """ε∞ and σ (node,), and Δε where there are poles: what the solver takes."""
        if not self.liquid.tau:
            return model[0], model[1]
        pole = self._pole(model[0])[0]
        return model[0] - self._real_share * pole, model[1], pole

    def model_gradient(self, model: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """(ε | σ, node), from the gradient by the rows of `medium`."""
        if not self.liquid.tau:
            return gradient[:2]
        by_pole = gradient[2] - self._real_share * gradient[0]
        return np.array([gradient[0] + self._pole(model[0])[1] * by_pole, gradient[1]])

    def contrast(self, model: np.ndarray, omega: np.ndarray) -> np.ndarray:
        """(frequency, node): the complex ε less the liquid's."""
        added = self._pole(model[0])[0] * self._pole_shape(omega)
        return model[0] + added + model[1] / (1j * omega[:, None]) - self.liquid.at(omega)[:, None]

    def slopes(self, model: np.ndarray, omega: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives of `contrast` by ε (frequency, node) and by σ (frequency, 1)."""
        return 1 + self._pole(model[0])[1] * self._pole_shape(omega), 1 / (1j * omega[:, None])

    def conductivity(self, model: np.ndarray) -> np.ndarray:
        """(node,): σ at `omega`, with the pole's loss."""
        if not self.liquid.tau:
            return model[1]
        return (model[1] + self._loss_share * self._pole(model[0])[0]).astype(np.float32)

    def static_conductivity(self, permittivity: np.ndarray, at_omega: np.ndarray) -> np.ndarray:
        """The inverse of `conductivity`, but never negative."""
        if not self.liquid.tau:
            return at_omega
        return np.maximum(at_omega - self._loss_share * self._pole(permittivity)[0], 0)

    def fitted(
        self, permittivity: np.ndarray, conductivity: np.ndarray, pole: np.ndarray | None
    ) -> tuple[np.ndarray, ...]:
        """Like `medium`, from ε and σ at `omega`, and from Δε where that is known."""
        if not self.liquid.tau:
            return permittivity, conductivity
        pole = self._pole(permittivity)[0] if pole is None else pole
        pole = np.minimum(pole, conductivity / self._loss_share)
        static = np.maximum(conductivity - self._loss_share * pole, 0)
        return permittivity - self._real_share * pole, static, pole

    def usual_conductivity(self, permittivity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The static σ that tissue of this ε tends to have, and its slope: (node,) each.

        It is a line through the liquid, so that the empty scene departs from it nowhere.
        """
        if not self.tissue_line:
            flat = np.zeros_like(permittivity)
            return flat + self.liquid.conductivity, flat
        slope = self.tissue_line * self.background / self.conductivity_unit
        (pole, pole_slope), loss = self._pole(permittivity), self._loss_share
        line = self.liquid.conductivity + slope * (permittivity - 1)
        return line - loss * (pole - self.liquid.pole), slope - loss * pole_slope

    @property
    def _real_share(self) -> float:
        return 1 / (1 + (self.omega * self.liquid.tau) ** 2)

    @property
    def _loss_share(self) -> float:
        return self._real_share * self.omega**2 * self.liquid.tau

    def _pole_shape(self, omega: np.ndarray) -> np.ndarray:
        return 1 / (1 + 1j * omega[:, None] * self.liquid.tau) - self._real_share

    def _pole(self, permittivity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Δε and its slope. Both are smooth, and at ε = 1 the pole is the liquid's."""
        pole, slope = np.zeros_like(permittivity), np.zeros_like(permittivity)
        if self.liquid.pole:
            # A liquid's τ is far from tissue's, which is then better left without a pole.
            away = np.clip((permittivity - 1) / _LIQUID_REACH, -1, 1)
            pole = self.liquid.pole * permittivity * (1 - away**2) ** 2
            bend = 4 * away * permittivity / _LIQUID_REACH
            slope = self.liquid.pole * (1 - away**2) * (1 - away**2 - bend)
        elif self.tissue_poles:
            above = np.maximum(permittivity - max(_POLE_FROM / self.background, 1), 0)
            rounded = above + _POLE_ROUNDING / self.background
            pole = _POLE_SHARE * above**2 / rounded
            slope = _POLE_SHARE * above * (2 * rounded - above) / rounded**2
        return pole, slope
