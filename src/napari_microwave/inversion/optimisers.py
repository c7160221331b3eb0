"""Bound-constrained minimisers. They see only a function with its gradient, and bounds.

Each yields its start and then every accepted point, and ends when it finds no lower one. `decrease`
is a guess of how far the value can fall, which sizes the first trial step.
"""

from collections import deque
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from functools import partial
from queue import SimpleQueue
from threading import Thread
from typing import Any

import numpy as np
from scipy import optimize
from scipy.linalg.blas import saxpy

from napari_microwave.schema import require
from napari_microwave.simulation.residuals import Fit


@dataclass(frozen=True, eq=False)
class Evaluation:
    """A functional's value and gradient at the variables x. A minimiser needs only those three."""

    x: np.ndarray
    value: float
    gradient: np.ndarray
    model: np.ndarray  # (ε | σ, node), scaled, float32
    fit: Fit  # of that model
    slope: float  # Φ′: the derivative of the value by the misfit


Function = Callable[[np.ndarray], Evaluation]
Bounds = tuple[np.ndarray, np.ndarray]
Minimiser = Callable[..., Any]
"""`minimiser(function, x0, bounds, callback)`, with a loop of its own; see docs/api.md."""

_SUFFICIENT_DECREASE = 1e-4  # Armijo's usual constant
_LINE_SEARCH_TRIALS = 8  # each is a solve, and a search that needs more has met rounding
_HISTORY = 10  # the steps that L-BFGS remembers, as in SciPy
_INNER_EVALUATIONS = 30  # within a Gauss-Newton step; the linearisation is worth no more
_INNER_DECREASE = 0.2  # that the first of them aims at: a fifth of the misfit, in its logarithm
_INNER_RECENT, _INNER_GAIN = 5, 0.015  # they end when so many points gain this share of all
_NEWTON_TRIALS, _NEWTON_SHORTENING = 3, 0.4  # each trial is a solve, so the step shrinks fast


def projected(gradient: np.ndarray, x: np.ndarray, bounds: Bounds) -> np.ndarray:
    """The gradient without the parts that would lead out of the bounds."""
    blocked = ((x <= bounds[0]) & (gradient > 0)) | ((x >= bounds[1]) & (gradient < 0))
    return gradient * ~blocked


def conjugate_gradients(
    evaluate: Function, point: Evaluation, bounds: Bounds, decrease: float
) -> Generator[Evaluation]:
    """The paper's projected conjugate gradients, after Fletcher and Reeves.

    The direction is d = −g + (‖g‖² / ‖g_previous‖²) d_previous.
    """
    yield point
    uphill, previous, step = np.zeros_like(point.x), point.gradient, 0.0
    while (gradient := projected(point.gradient, point.x, bounds)).any():
        squared = gradient @ gradient
        uphill = gradient + squared / (previous @ previous) * projected(uphill, point.x, bounds)
        # Fletcher-Reeves jams once successive gradients line up, so it starts afresh there.
        if uphill @ gradient <= 0 or gradient @ previous > 0.5 * squared:
            uphill = gradient
        found = _line_search(evaluate, point, -uphill, step or decrease / squared, bounds)
        if found is None:
            return
        (point, step), previous = found, gradient
        yield point


def _line_search(
    evaluate: Function, start: Evaluation, direction: np.ndarray, step: float, bounds: Bounds
) -> tuple[Evaluation, float] | None:
    """Secant steps on the slope along the projected path. Returns a point and the next step.

    The safeguards are the usual ones (Nocedal and Wright 2006, chapter 3). A step shrinks to
    between 0.1 and 0.5 of itself, or grows up to 4 times. It is taken at once if it leaves under
    0.4 of the slope, since Fletcher-Reeves is sure to descend only below a half.
    """
    best = None
    for _ in range(_LINE_SEARCH_TRIALS):
        trial = evaluate(np.clip(start.x + step * direction, *bounds))
        moved, rise = trial.x - start.x, trial.value - start.value
        first_slope, last_slope = start.gradient @ moved, trial.gradient @ moved
        if rise >= _SUFFICIENT_DECREASE * min(first_slope, 0):
            if best is not None or rise == first_slope:
                break
            step *= np.clip(first_slope / (2 * (first_slope - rise)), 0.1, 0.5)
            continue
        curved = last_slope > first_slope
        step *= np.clip(first_slope / (first_slope - last_slope), 0.1, 4) if curved else 4
        if best is not None:
            return min(best, trial, key=lambda point: point.value), step
        if abs(last_slope) < 0.4 * abs(first_slope):
            return trial, step
        best = trial
    return None if best is None else (best, step)


def adapted(
    minimiser: Minimiser, evaluate: Function, point: Evaluation, bounds: Bounds, decrease: float
) -> Generator[Evaluation]:
    """The adapter for a minimiser that keeps its own loop, as SciPy's and a user's do.

    That runs in a thread of its own, and asks this generator for each evaluation.
    """
    yield point
    # The function is scaled so that x − gradient is a good first trial, as L-BFGS-B assumes.
    scale = np.square(projected(point.gradient, point.x, bounds)).sum() / decrease
    if scale == 0:
        return
    start = accepted = point.x
    requests: SimpleQueue[Any] = SimpleQueue()
    replies: SimpleQueue[Any] = SimpleQueue()

    def ask(is_accepted: bool, x: Any) -> tuple[float, np.ndarray]:
        x = getattr(x, "x", x)  # SciPy's result holds the point
        require(
            np.shape(x) == start.shape and np.isfinite(x).all(),
            f"The optimiser's points must be {len(start)} finite numbers, like `x0`. This one has "
            f"the shape {np.shape(x)}.",
        )
        requests.put((is_accepted, np.clip(x, *bounds)))
        if (reply := replies.get()) is None:
            raise GeneratorExit  # the stage has ended, and so must this thread
        return reply

    def accept(x: Any) -> None:
        ask(True, x)

    def drive() -> None:
        try:
            if (last := minimiser(partial(ask, False), start.copy(), bounds, accept)) is not None:
                accept(last)
        except BaseException as error:  # even an exit, or the run would wait for ever
            requests.put(error)
        requests.put(None)

    Thread(target=drive, name="minimiser", daemon=True).start()
    try:
        while (request := requests.get()) is not None:
            if isinstance(request, BaseException):
                raise request
            is_accepted, x = request
            if not (is_accepted and np.array_equal(x, accepted)):
                point = point if np.array_equal(x, point.x) else evaluate(x)
                if is_accepted:
                    accepted = x
                    yield point
            replies.put((point.value / scale, point.gradient / scale))
    finally:
        replies.put(None)


def lbfgsb(
    function: Any, start: np.ndarray, bounds: Bounds, callback: Any = None, **options: float
) -> np.ndarray:
    """SciPy's L-BFGS-B (Byrd, Lu, Nocedal and Zhu 1995) as a `Minimiser`, with its `options`."""
    return optimize.minimize(
        function, start, jac=True, method="L-BFGS-B", bounds=optimize.Bounds(*bounds),
        options=options, callback=callback,
    ).x  # fmt: skip


def preconditioned_minimum(
    evaluate: Function,
    point: Evaluation,
    bounds: Bounds,
    inverse: Callable[[np.ndarray], np.ndarray],
) -> Evaluation:
    """Some steps of projected L-BFGS. `inverse` is a guess of the inverse Hessian.

    SciPy's L-BFGS-B takes no such guess, and its own work would cost more than the function.
    """
    pairs: deque[tuple[np.ndarray, np.ndarray, float]] = deque(maxlen=_HISTORY)
    uphill, step, values = None, 1.0, [point.value]
    for _ in range(_INNER_EVALUATIONS):
        if uphill is None:
            gradient = projected(point.gradient.astype(np.float32), point.x, bounds)
            if not gradient.any():
                break
            uphill, step = _quasi_newton(gradient, pairs, inverse), 1.0
        trial = evaluate(np.clip(point.x - step * uphill, *bounds))
        moved, rise = (trial.x - point.x).astype(np.float32), trial.value - point.value
        slope = float(gradient @ moved)
        if slope >= 0 and pairs:  # the bounds have bent the step uphill
            pairs.clear()
            uphill = None
        elif rise < _SUFFICIENT_DECREASE * min(slope, 0):
            change = (trial.gradient - point.gradient).astype(np.float32) * (moved != 0)
            if (product := float(moved @ change)) > 0:
                pairs.append((moved, change, product))
            point, uphill = trial, None
            values.append(point.value)
            if values[-_INNER_RECENT:][0] - point.value < _INNER_GAIN * (values[0] - point.value):
                break
        else:  # to the minimum of a parabola, with the safeguards of `_line_search`
            step *= np.clip(slope / (2 * (slope - rise)), 0.1, 0.5) if rise > slope else 0.1
    return point


def _quasi_newton(
    gradient: np.ndarray,
    pairs: Sequence[tuple[np.ndarray, np.ndarray, float]],
    inverse: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """The inverse Hessian times the gradient, by the two-loop recursion of Nocedal (1980).

    Each of the `pairs` holds a step s, the change y of the gradient over it, and s·y.
    """
    found, shares, is_free = gradient.copy(), [], gradient != 0
    for moved, change, product in reversed(pairs):
        shares.append(moved @ found / product)
        saxpy(change, found, a=-shares[-1])
    found = inverse(found * is_free)
    if pairs:
        _, change, product = pairs[-1]
        found *= product / (change @ inverse(change))
    else:
        found *= _INNER_DECREASE / (gradient @ found)
    for moved, change, product in pairs:
        saxpy(moved, found, a=shares.pop() - change @ found / product)
    return found * is_free


def gauss_newton(
    evaluate: Any, point: Evaluation, bounds: Bounds, decrease: float
) -> Generator[Evaluation]:
    """Damped Gauss-Newton, which for scattering is the distorted Born iterative method.

    It steps to `evaluate.newton_point`, the minimum of the linearised problem, or part of the way
    where that is no lower (Chew and Wang 1990).
    """
    yield point
    while (step := evaluate.newton_point(point) - point.x).any():
        for _ in range(_NEWTON_TRIALS):
            trial = evaluate(point.x + step)
            if trial.value < point.value:
                break
            step *= _NEWTON_SHORTENING
        else:
            return
        point = trial
        yield point


OPTIMISERS = {
    "cg": conjugate_gradients,
    # It gets no stopping rule of its own, since the stage has those.
    "lbfgsb": partial(adapted, partial(lbfgsb, ftol=0, gtol=0, maxls=_LINE_SEARCH_TRIALS)),
    "gauss-newton": gauss_newton,
}
