"""The solves of all antennas of a set-up on one grid, through the executor."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from threading import Lock
from typing import Any
from uuid import uuid4

import numpy as np
from scipy.constants import speed_of_light

from napari_microwave.cache import cached_array
from napari_microwave.errors import Cancelled
from napari_microwave.solvers.executor import RUNTIME_BYTES, Executor, Footprint
from napari_microwave.solvers.fdtd.grid import YeeGrid
from napari_microwave.solvers.fdtd.jacobian import in_blocks, room_for_fields
from napari_microwave.solvers.fdtd.medium import EdgeMedium
from napari_microwave.solvers.fdtd.setups import Setup
from napari_microwave.solvers.fdtd.solver import YeeSolver, estimate

_CROSSINGS_LOSSY, _CROSSINGS_LOSSLESS = 2.2, 3.0  # of the array, before an object's echoes are over
_RESONANCE = 4.0  # how much longer an object without loss may ring
_PULSE_PERIODS = 2.8  # of the highest frequency
_RINGING = 1.6  # a scanner's window over that of open liquid; only estimates use it


@dataclass(frozen=True, eq=False)
class Filling:
    """An object on some edges. Its `values` are weighted by its share of each edge's cell."""

    edges: np.ndarray  # (edge,)
    shares: np.ndarray  # (edge,), up to 1
    values: np.ndarray  # (ε∞ | σ in S/m | Δε for each τ, edge)
    taus_ps: tuple[float, ...]


@dataclass(frozen=True, eq=False)
class Request:
    """One medium to be solved."""

    filling: Filling | None  # None for the empty scanner, which has no patient either
    frequencies_hz: np.ndarray
    lowest_permittivity: float
    duration_s: float | None
    with_fields: bool = False  # on the edges of the filling
    key: str = field(default_factory=lambda: uuid4().hex)  # it stays the same on a cluster

    @property
    def edges(self) -> np.ndarray:
        """Those whose fields are kept."""
        return self.filling.edges if self.filling and self.with_fields else np.zeros(0, int)


class Discretisation:
    """A set-up on one grid. Threads share it, and the solver of the latest request."""

    def __init__(
        self,
        setup: Setup,
        grid: YeeGrid,
        frequencies_hz: np.ndarray,
        lowest_permittivity: float,
        duration_s: float | None = None,
        may_resonate: bool = False,
    ) -> None:
        """`lowest_permittivity` is the least ε∞ of any object. One without loss `may_resonate`."""
        self._arguments = setup, grid, frequencies_hz, lowest_permittivity, duration_s, may_resonate
        self.setup, self.grid, self.frequencies_hz, self._lowest = self._arguments[:4]
        self._given_s, self._lingering = duration_s, _RESONANCE if may_resonate else 1
        self.shots = list(range(len(setup.antennas)))
        self._drawn: dict[bool, EdgeMedium] = {}
        self._latest: tuple[str, YeeSolver] | None = None
        self._lock = Lock()

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        # No solve depends on where the set-up stands in the scene, so positions share the cache.
        setup = replace(self.setup, rows=np.array(self.shots), frame=np.eye(4))
        return Discretisation, (setup, *self._arguments[1:])

    def columns(
        self,
        executor: Executor,
        footprint: Footprint,
        request: Request,
        progress: Callable[[float], None] = lambda share: None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The matrix (frequency, sender, receiver), and the fields as a `Jacobian` has them."""
        work, edges = _Solves(self, footprint), len(request.edges)
        fields = room_for_fields(len(request.frequencies_hz), len(self.shots), edges)

        def keep(number: int, solved: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
            fields[:, :, number] = solved[1].transpose(1, 2, 0, 3)  # so that none is held twice
            return solved[0]

        try:
            found = executor.map(_shot, self.shots, work, lambda n: (request,), progress, keep)
        finally:
            self._latest = None
        return np.stack(found, axis=1), fields

    def request(self, filling: Filling, with_fields: bool = False) -> Request:
        lowest = self._lowest_with(patient=True)
        return Request(filling, self.frequencies_hz, lowest, self._duration_s, with_fields)

    def empty_matrix(
        self,
        executor: Executor,
        footprint: Footprint,
        frequencies_hz: np.ndarray,
        progress: Callable[[float], None] = lambda share: None,
    ) -> np.ndarray:
        """(frequency, sender, receiver). It is kept on disk.

        Without a patient it is discretised as with the object, so that their errors cancel.
        """
        means = {"executor": executor, "footprint": footprint, "progress": progress}
        return cached_array(Discretisation._solve_empty, self, frequencies_hz, **means)

    def _solve_empty(self, frequencies_hz: np.ndarray, **means: Any) -> np.ndarray:
        lowest = self._lowest_with(patient=False)
        duration_s = self._window_s(None, lowest) if self.setup.has_patient else self._duration_s
        return self.columns(request=Request(None, frequencies_hz, lowest, duration_s), **means)[0]

    def solver(self, request: Request) -> YeeSolver:
        with self._lock:
            if self._latest is None or self._latest[0] != request.key:
                self._latest = None  # frees the old one first
                solver = YeeSolver(
                    self.grid,
                    self._medium(request.filling),
                    self.setup.antennas,
                    request.frequencies_hz,
                    lowest_permittivity=request.lowest_permittivity,
                    duration_s=request.duration_s,
                )
                self._latest = request.key, solver
            return self._latest[1]

    @property
    def footprint(self) -> Footprint:
        """Of solves that keep no fields."""
        cost = estimate(self.grid, 0.0)
        return Footprint(RUNTIME_BYTES + cost.shared_bytes, cost.solve_bytes)

    @property
    def likely_duration_s(self) -> float:
        """Without a solve."""
        return self._given_s or self._echo_time_s * (_RINGING if self.setup.scanner else 1)

    @property
    def likely_lowest_permittivity(self) -> float:
        return 1.0 if self.setup.scanner else min(self._lowest, self.setup.liquid.permittivity)

    @property
    def _echo_time_s(self) -> float:
        """When an object's echoes have crossed the array. They die sooner in a lossy liquid."""
        feeds, hertz = self.setup.feeds_mm, self.frequencies_hz
        width_m = np.linalg.norm(feeds - feeds[:, None], axis=2).max() / 1e3
        index = np.sqrt(self.setup.liquid.permittivity_at(np.median(hertz)))
        nepers = -2 * np.pi * np.median(hertz) / speed_of_light * index.imag * width_m
        crossings = _CROSSINGS_LOSSY if nepers > 0.5 else _CROSSINGS_LOSSLESS
        travel_s = self._lingering * crossings * width_m * index.real / speed_of_light
        return float(_PULSE_PERIODS / hertz.max() + max(travel_s, 1 / hertz.min()))

    @cached_property
    def _duration_s(self) -> float:
        nothing = Filling(np.zeros(0, int), np.zeros(0), np.zeros((2, 0)), ())
        return self._window_s(nothing, self._lowest_with(patient=True))

    def _window_s(self, filling: Filling | None, lowest: float) -> float:
        """A scanner may ring for longer than an object's echoes last."""
        if self._given_s or self.setup.scanner is None:
            return self._given_s or self._echo_time_s
        solver = self.solver(Request(filling, self.frequencies_hz, lowest, None))
        return max(solver.decay_time(), self._echo_time_s)

    def _lowest_with(self, patient: bool) -> float:
        return min(self._lowest, self._background(patient).lowest_permittivity) * (1 - 1e-4)

    def _background(self, with_patient: bool) -> EdgeMedium:
        scanner, key = self.setup.scanner, with_patient and self.setup.has_patient
        if key not in self._drawn:
            self._drawn[key] = (
                EdgeMedium.drawn(self.grid, scanner, key)
                if scanner
                else EdgeMedium.uniform(self.grid, self.setup.liquid)
            )
        return self._drawn[key]

    def _medium(self, filling: Filling | None) -> EdgeMedium:
        medium = self._background(with_patient=filling is not None)
        if filling is None:
            return medium
        edges, rest = filling.edges, 1 - filling.shares
        poles = {tau: rest * values[edges] for tau, values in medium.relaxations.items()}
        for tau, values in zip(filling.taus_ps, filling.values[2:], strict=True):
            same = next((known for known in poles if abs(known / tau - 1) < 1e-6), tau)
            poles[same] = poles.get(same, 0) + values
        permittivity = rest * medium.permittivity[edges] + filling.values[0]
        conductivity = rest * medium.conductivity[edges] + filling.values[1]
        return medium.replaced(edges, permittivity, conductivity, poles)


@dataclass(frozen=True, eq=False)
class _Solves:
    """The executor's `Work`. The solver is shared, so a worker keeps only its way to be stopped."""

    discretisation: Discretisation
    footprint: Footprint

    def solver(self, threads: int, cancelled: Callable[[], bool]) -> Callable[[], bool]:
        return cancelled


def _shot(
    number: int, work: _Solves, cancelled: Callable[[], bool], request: Request
) -> tuple[np.ndarray, np.ndarray]:
    if cancelled():
        raise Cancelled
    column, fields = work.discretisation.solver(request).solve_in_parts(number, request.edges)
    return column, in_blocks(fields)
