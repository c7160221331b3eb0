"""Bound-constrained minimisers. They see only a function with its gradient, and bounds.

Each yields its start and then every accepted point, and ends when it finds no lower one.
"""

from collections.abc import Callable, Generator
from queue import SimpleQueue
from threading import Thread
from typing import Any, Protocol, TypeVar

import numpy as np
from scipy import optimize


class Point(Protocol):
    @property
    def x(self) -> np.ndarray: ...
    @property
    def value(self) -> float: ...
    @property
    def gradient(self) -> np.ndarray: ...


P = TypeVar("P", bound=Point)

_SUFFICIENT_DECREASE = 1e-4
_LINE_SEARCH_TRIALS = 6
_HISTORY = 10


def projected(
    gradient: np.ndarray, x: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """The gradient without the parts that point out of the bounds."""
    return np.where(((x <= lower) & (gradient > 0)) | ((x >= upper) & (gradient < 0)), 0, gradient)


def conjugate_gradients(
    evaluate: Callable[[np.ndarray], P], x: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> Generator[P, None, None]:
    """Projected Fletcher-Reeves. The first trial step has length 1."""
    point = evaluate(x)
    yield point
    direction, previous, step = np.zeros_like(x), np.zeros_like(x), 0.0
    while True:
        gradient = projected(point.gradient, point.x, lower, upper)
        squared = gradient @ gradient
        if squared == 0:
            return
        step = step or 1 / np.sqrt(squared)
        if previous.any():
            direction = projected(
                -squared / (previous @ previous) * direction, point.x, lower, upper
            )
        direction = -gradient - direction
        # Fletcher-Reeves jams once successive gradients line up, so it starts afresh there.
        if direction @ gradient >= 0 or gradient @ previous > 0.5 * squared:
            direction = -gradient
        found = _line_search(evaluate, point, direction, step, lower, upper)
        if found is None:
            return
        (point, step), previous = found, gradient
        yield point


def _line_search(
    evaluate: Callable[[np.ndarray], P],
    start: P,
    direction: np.ndarray,
    step: float,
    lower: np.ndarray,
    upper: np.ndarray,
) -> tuple[P, float] | None:
    """Secant steps on the slope along the projected path. Returns a point and the next step."""
    best = None
    for _ in range(_LINE_SEARCH_TRIALS):
        trial = evaluate(np.clip(start.x + step * direction, lower, upper))
        moved = trial.x - start.x
        first_slope, last_slope = start.gradient @ moved, trial.gradient @ moved
        curved = last_slope > first_slope
        step *= np.clip(first_slope / (first_slope - last_slope), 0.1, 4) if curved else 4
        if trial.value >= start.value + _SUFFICIENT_DECREASE * first_slope:
            step *= 1 if last_slope > 0 else 0.05
        elif best is None or trial.value < best.value:
            flat = abs(last_slope) < 0.4 * abs(first_slope)
            if flat or best is not None:
                return trial, step
            best = trial
            continue
        if best is not None:
            break
    return None if best is None else (best, step)


def lbfgsb(
    evaluate: Callable[[np.ndarray], P], x: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> Generator[P, None, None]:
    """SciPy's L-BFGS-B. It keeps its own loop, so it runs in a thread and asks this one for values."""
    point = evaluate(x)
    yield point
    # With bounds on every variable SciPy's first trial is x − gradient: this gives it length 1.
    scale = np.linalg.norm(projected(point.gradient, x, lower, upper))
    if scale == 0:
        return
    requests: SimpleQueue[Any] = SimpleQueue()
    replies: SimpleQueue[Any] = SimpleQueue()
    accepted, finished = object(), object()

    def ask(trial: np.ndarray) -> tuple[float, np.ndarray]:
        requests.put(trial.copy())
        if (reply := replies.get()) is finished:
            raise GeneratorExit
        return reply

    def drive() -> None:
        try:
            optimize.fmin_l_bfgs_b(
                ask, x, bounds=np.stack([lower, upper], axis=1), m=_HISTORY, factr=0, pgtol=0,
                maxls=_LINE_SEARCH_TRIALS, callback=lambda _: requests.put(accepted),
            )  # fmt: skip
        except GeneratorExit:
            pass
        except Exception as error:
            requests.put(error)
        requests.put(finished)

    Thread(target=drive, name="lbfgsb", daemon=True).start()
    try:
        while (request := requests.get()) is not finished:
            if request is accepted:
                yield point
            elif isinstance(request, Exception):
                raise request
            else:
                point = point if np.array_equal(request, point.x) else evaluate(request)
                replies.put((point.value / scale, point.gradient / scale))
    finally:
        replies.put(finished)


OPTIMISERS = {"cg": conjugate_gradients, "lbfgsb": lbfgsb}
