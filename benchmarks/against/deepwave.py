"""Our forward solve and gradient in the cube against Deepwave's.

Deepwave solves three scalar shots without loss or PML, and samples its gradient at our stride.
"""

import warnings

import deepwave
import numpy as np
import torch

from against.cube import PULSE_LENGTH, STRIDE, Ours, Problem
from against.timing import THREADS, checked_difference, medians_in_turn
from napari_microwave.solvers.fefd.solver import Solver
from napari_microwave.solvers.fefd.sources import Load

NODES = 48


def scalar_shots(problem, speed, sources, kicks, receivers, shots):
    """(shot, receiver, step) by Deepwave, whose traces start one step before ours."""
    dt = problem.discretisation.time_step
    amplitudes = torch.tensor(-kicks / dt**2, dtype=torch.float32)
    outputs = deepwave.scalar(
        speed,
        problem.grid.step,
        dt,
        source_amplitudes=amplitudes.expand(shots, len(sources), -1),
        source_locations=torch.tensor(sources).expand(shots, -1, -1),
        receiver_locations=torch.tensor(receivers).expand(shots, -1, -1),
        accuracy=2,
        pml_width=0,
        pml_freq=1 / PULSE_LENGTH,
        max_vel=1.0,
        courant_number=0.95,
        model_gradient_sampling_interval=STRIDE,
        check_output_finite=False,
    )
    if outputs.info.step_ratio != 1:
        raise SystemExit("Deepwave subdivided the time step, so the comparison is unfair.")
    return outputs[-1]


class Deepwave:
    def __init__(self, problem):
        self._problem = problem
        self._speed = torch.tensor(problem.permittivity**-0.5, dtype=torch.float32)
        self._survey = problem.face(0), problem.kicks, problem.face(problem.grid.shape[0] - 1)

    def gradient(self):
        speed = self._speed.clone().requires_grad_()
        traces = scalar_shots(self._problem, speed, *self._survey, shots=3)
        traces.backward(traces.detach())
        return speed.grad


def empty_difference(problem):
    """Deepwave's walls are not ours, so a point source is heard before any echo arrives."""
    discretisation, n = problem.discretisation, problem.grid.shape[0]
    steps = int(0.7 * n / 2 / problem.courant)
    source, receiver = np.array([[n // 2] * 3]), np.array([[n // 2 + 3, n // 2 + 2, n // 2 + 1]])
    kicks = np.sin(np.linspace(0, np.pi, steps, dtype=np.float32)) ** 4
    load = Load(0, source, np.tile(problem.grid.cell_volume * kicks[:, None, None], (1, 3, 1)))
    ours = Solver(discretisation).forward(load, receiver)[: steps - 1, 0, 0]
    theirs = scalar_shots(problem, torch.ones(problem.grid.shape), source, kicks, receiver, shots=1)
    return checked_difference(theirs[0, 0, 1:].numpy(), ours, 1e-4, "Deepwave")


def compare(repeats):
    torch.set_num_threads(THREADS)
    # Bare walls are Deepwave's fastest, and its advice on them and on sampling is beside the point.
    warnings.filterwarnings("ignore", "deepwave: zero-width PML|At least six grid cells")
    problem = Problem.with_tissue(NODES)
    our_time, their_time = medians_in_turn(
        Ours(problem).gradient, Deepwave(problem).gradient, repeats
    )
    return {
        "gradient_vs_deepwave": their_time / our_time,
        "gradient_seconds": our_time,
        "deepwave_seconds": their_time,
        "gradient_stride": STRIDE,
        "deepwave_empty_difference": empty_difference(Problem.with_tissue(NODES, contrast=0)),
    }
