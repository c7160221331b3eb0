"""What is unknown, how it is sought, and when a stage ends."""

from typing import Literal

from napari_microwave.settings.fields import Group, Positive, setting


class InversionSettings(Group):
    # fmt: off
    conductivity: Literal["known", "unknown"] = setting(
        "known", "inversion", "", "Whether σ is given, or reconstructed with ε.")
    tie_conductivity: bool = setting(
        False, "inversion", "", "Seeks an unknown σ as its departure from what tissue of that ε "
        "has at `frequency_ghz`. Dispersive tissue is always sought so.")
    optimiser: Literal["lbfgsb", "cg", "gauss-newton"] = setting(
        "lbfgsb", "inversion", "", "L-BFGS-B, the paper's projected Fletcher-Reeves CG, or for "
        "a scan between antennas Gauss-Newton: the distorted Born iterative method.")
    logarithmic: bool = setting(
        True, "inversion", "", "Optimises log ε, which reaches a high contrast sooner, and favours "
        "compact objects where the data leave the shape open.")
    permittivity_min: float = setting(
        1.0, "inversion", "× ε_b", "The lower bound of ε, over the liquid's. It sets the time "
        "step.",
        ge=0.01, le=1)
    permittivity_max: float = setting(
        10.0, "inversion", "× ε_b", "The upper bound of ε, over the liquid's.", gt=1, le=100)
    regularisation: float = setting(
        0.0, "inversion", "scaled", "γ: the weight of ½‖ε − 1‖².", ge=0)
    smoothness: float = setting(
        1.0, "inversion", "× noise²", "The weight of a regulariser that removes speckle and spares "
        "edges. It grows with the noise, or for antennas with the residual; 0 for none.", ge=0)
    cutoff: float = setting(
        0.1, "inversion", "× T", "The share at the end of a recording that is faded out, as by the "
        "paper's cut-off function z_δ.",
        gt=0, le=0.5)
    continuation: bool = setting(
        True, "inversion", "", "Frequency hopping: each stage fits higher frequencies than the "
        "last. Off is the paper's literal procedure, on the full band.")
    widest_smoothing: float = setting(
        0.16, "inversion", "× size", "The first stage smooths the time traces with a Gaussian. "
        "This is its width, as a share of the time that a wave takes to cross Ω_IN.", gt=0, le=1)
    coarse_stages: bool = setting(
        True, "inversion", "", "With Neumann boundaries, the low-frequency stages are solved on "
        "coarser grids. In open space they always are.")
    stop_at_noise: bool = setting(
        True, "inversion", "", "Ends a stage, and refining, once noise explains the residual.")
    stage_reduction: float = setting(
        0.02, "inversion", "× excess", "A stage that is not the last ends when its misfit above "
        "the noise has fallen to this share of what it was at the start of the stage.", ge=0, lt=1)
    iterations: int = setting(
        14, "inversion", "", "The most iterations in one stage.", ge=1)
    refined_iterations: int = setting(
        10, "inversion", "", "A second limit for refined meshes, where iterations are dear.", ge=1)
    stagnation: float = setting(
        0.005, "inversion", "× excess", "A stage ends when an iteration removes less than this "
        "share of the misfit above the noise. On a refined mesh a gradient step must remove "
        "three times as much, and Gauss-Newton six times once a lower band fits well.", ge=0, lt=1)
    gradient_tolerance: float = setting(
        1e-7, "inversion", "scaled", "θ: a stage ends when ‖g‖ falls to it.", ge=0)
    norm_tolerance: float = setting(
        1e-5, "inversion", "× ‖ε‖", "A stage ends when ‖ε‖ changes by less.", ge=0)
    bounds: Literal["relative", "tissue"] = setting(
        "relative", "inversion", "", "`tissue` holds ε within the range of breast tissue, 2.4 to "
        "67, in any liquid. `relative` takes `permittivity_min` and `permittivity_max`.")
    reach_mm: float = setting(
        20.0, "inversion", "mm", "How far the image reaches out through the openings of an array, "
        "such as the rim of a bowl.", ge=0, le=500)
    field_of_view_mm: Positive | None = setting(
        None, "inversion", "mm", "The width of the image in the middle of an array. Unset: all "
        "that the antennas enclose, or 180 mm where they stand far off.")
    start_image: str | None = setting(
        None, "inversion", "", "The path of an image to start from: an earlier run's folder or "
        "result.h5, or a volume of ε in the scan's frame. Unset: the liquid alone.")
    outline: str | None = setting(
        None, "inversion", "", "The path of a volume, in the scan's frame, that is zero where "
        "there is only liquid. A scanner's patient is fitted whatever it says.")
    # fmt: on
