"""The dot test and the Taylor test, for a simulation or for any term of an objective."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_microwave.errors import InputError

_STEPS = 0.5 ** np.arange(4)
_MOST_DOT_ERROR, _MOST_DIFFERENCE_ERROR = 1e-3, 0.05


@dataclass(frozen=True)
class DerivativeCheck:
    dot_error: float  # between w·(J v) and v·(Jᵀ w), relative; for a term, J is its Hessian
    difference_error: float  # between the derivative and a central difference, relative
    order: float  # at which the Taylor remainder falls: 2 if the derivative is exact, else 1

    @property
    def passed(self) -> bool:
        return self.dot_error < _MOST_DOT_ERROR and self.difference_error < _MOST_DIFFERENCE_ERROR


def check_derivatives(
    term: Any, m: np.ndarray, direction: np.ndarray | None = None, *, seed: int = 0
) -> DerivativeCheck:
    """Compares the derivatives of a simulation or a regulariser with finite differences at m.

    A simulation has `predict` and `jacobian`. A regulariser has `value` and `gradient`, and may
    have `hessian_product`. The longest step is `direction`, which by default raises each unknown by
    a random amount of up to 0.02.
    """
    rng, m = np.random.default_rng(seed), np.asarray(m, float)
    v = 0.02 * rng.random(len(m)) if direction is None else np.asarray(direction, float)
    dot_error, errors, orders = 0.0, [], []
    if hasattr(term, "jacobian"):
        jacobian = term.jacobian(m)
        slope = jacobian @ v
        # Against a random w alone the products nearly cancel, and rounding would decide.
        w = slope * (1 + rng.standard_normal(len(slope)))
        pairs, dot_error = [(term.predict, slope)], _apart(w @ slope, v @ jacobian.rmatvec(w))
    elif hasattr(term, "value") and hasattr(term, "gradient"):
        gradient = term.gradient(m)
        pairs = [(term.value, gradient @ v)]
        # Along a step of one sign, a gradient with its values in the wrong places would pass.
        mixed = v * rng.choice([-1, 1], len(v))
        usual = float(np.linalg.norm(gradient * mixed))  # the slope itself may cancel by chance
        errors.append(_difference_error(term.value, m, mixed, gradient @ mixed, usual))
        if hasattr(term, "hessian_product"):
            w = v * (1 + rng.standard_normal(len(v)))
            pairs.append((term.gradient, term.hessian_product(m, v)))
            dot_error = _apart(w @ pairs[1][1], v @ term.hessian_product(m, w))
    else:
        raise InputError("Give a `Simulation`, or a term with `value(m)` and `gradient(m)`.")
    for function, slope in pairs:
        here, ahead = function(m), [function(m + step * v) for step in _STEPS]
        errors.append(_difference_error(function, m, v, slope))
        left = np.array(
            [np.linalg.norm(f - here - h * slope) for h, f in zip(_STEPS, ahead, strict=True)]
        )
        # A linear function leaves only rounding, which has no order.
        is_linear = left.max() <= 1e-9 * np.linalg.norm(slope)
        orders.append(2.0 if is_linear else np.polyfit(np.log(_STEPS), np.log(left), 1)[0])
    return DerivativeCheck(dot_error, float(np.max(errors)), float(np.min(orders)))


def _difference_error(
    function: Any, m: np.ndarray, v: np.ndarray, slope: Any, least: float = 0.0
) -> float:
    step = _STEPS[-1]
    behind, here, ahead = (function(m + h * v) for h in (-step, 0, step))
    # At a minimum there is no slope to compare with, but there is a curvature.
    curved = float(np.linalg.norm(ahead - 2 * here + behind)) / step
    return _apart((ahead - behind) / (2 * step), slope, max(least, curved))


def _apart(first: Any, second: Any, least: float = 0.0) -> float:
    size = max(float(np.linalg.norm(first)), float(np.linalg.norm(second)), least)
    return float(np.linalg.norm(first - second)) / size if size else 0.0
