"""What the inversion is told. Each field is the setting of that name."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Stopping:
    """When a stage ends."""

    iterations: int
    stop_at_noise: bool
    stage_reduction: float
    stagnation: float
    gradient_tolerance: float
    norm_tolerance: float


@dataclass(frozen=True)
class Refinement:
    refined_iterations: int
    edge_refinements: int
    beta: float
    refine_by_contrast: bool | None  # None where the gradient decides
    refined_share: float
    tol1: float
    tol2: float


@dataclass(frozen=True)
class Method:
    optimiser: str | None  # None where the user brings one
    logarithmic: bool
    regularisation: float
    smoothness: float
    stopping: Stopping
    algorithm: int
    refinements: int  # 0 for Algorithm 3
    refinement: Refinement | None  # None where there is none
