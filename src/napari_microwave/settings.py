"""The one settings model behind the widget, the command line and the Python API."""

import difflib
import tomllib
from collections.abc import Mapping
from typing import Annotated, Any, Literal

import tomli_w
from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator, model_validator

from napari_microwave.errors import InputError
from napari_microwave.phantoms.tissues import PAPER_WEIGHTS, Tissue

FORMAT_VERSION = 1

Positive = Annotated[float, Field(gt=0)]


def _setting(default: Any, group: str, unit: str, description: str, **limits: Any) -> Any:
    extra: dict[str, Any] = {"group": group, "unit": unit}
    return Field(default, description=description, json_schema_extra=extra, **limits)


class SettingError(InputError):
    """A setting is unknown or has a wrong value. `key` names it."""

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(key, problem)
        self.key, self.problem = key, problem

    def __str__(self) -> str:
        return f"Setting `{self.key}`: {self.problem}"


class Settings(BaseModel):
    """Everything that decides a run. Make one with `Settings.from_preset` and `changed`."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    # fmt: off
    preset: Literal["multiview", "paper", "tissue"] = _setting(
        "multiview", "phantom", "", "The preset that gives every setting not stated.")
    labels: str | None = _setting(
        None, "phantom", "", "What a file's numbers mean, where that is not certain: a label "
        "convention, `permittivity`, or the path of a tissue table.")
    breast: Literal["auto", "left", "right", "whole"] = _setting(
        "auto", "phantom", "", "The part of a two-breast exam to image.")
    crop: tuple[int, int, int, int, int, int] | None = _setting(
        None, "phantom", "voxels", "Start and stop along each array axis.")
    voxel_mm: tuple[Positive, Positive, Positive] | None = _setting(
        None, "phantom", "mm", "The voxel size of a file that gives none.")
    variable: str | None = _setting(
        None, "phantom", "", "The array to take from a file that holds several.")
    tumour_diameter_mm: float = _setting(
        0.0, "phantom", "mm", "Inserts a spherical tumour; 0 for none.", ge=0)
    tumour_centre_mm: tuple[float, float, float] | None = _setting(
        None, "phantom", "mm", "The tumour's place along the array axes, from the first voxel of "
        "the cropped phantom. Unset: its middle.")

    scaling: Literal["paper", "physical"] = _setting(
        "paper", "medium", "", "`paper` squeezes the box into a cube and divides σ like ε, which "
        "leaves 84 times too little loss. `physical` keeps lengths and loss.")
    weights: Literal["test1", "test2", "cole-cole"] = _setting(
        "test1", "medium", "", "ε and σ of labelled tissue: a column of the paper's Table 1, or "
        "measured curves at `frequency_ghz`.")
    tissues: dict[str, tuple[Annotated[float, Field(ge=1)], Annotated[float, Field(ge=0)]]] = (
        _setting({}, "medium", "ε, S/m", "Tissues whose values replace those of `weights`."))
    background_permittivity: float = _setting(
        5.0, "medium", "ε/ε₀", "The lossless immersion medium, and the common divisor of the "
        "weights.", ge=1, le=100)
    frequency_ghz: float = _setting(
        6.0, "medium", "GHz", "Where the Cole-Cole curves are read.", ge=0.5, le=20)
    sampling_mm: float = _setting(
        4.0, "medium", "mm", "The step of the coarse mesh. Voxels are averaged in blocks of the "
        "local step.", ge=0.1, le=20)

    omega: float = _setting(
        40.0, "data", "scaled", "ω of the pulse (1 − cos ωt)/2, which lasts one period.", gt=0)
    noise: float = _setting(
        0.1, "data", "× peak", "δ: the noise's standard deviation over the largest transmitted "
        "|E|; 0.1 is 10 %.", ge=0, le=1)
    seed: int = _setting(0, "data", "", "Seeds the noise.", ge=0, lt=2**63)
    views: tuple[str, ...] = _setting(
        ("+z/y", "-z/x", "+x/z", "-x/y", "+y/x", "-y/z"), "data", "", "Plane waves, each as "
        "direction/polarisation. x, y and z are the array axes.", min_length=1)
    receivers: Literal["transmitted", "lit", "both"] = _setting(
        "both", "data", "", "The faces that record.")
    receiver_spacing_mm: Positive | None = _setting(
        None, "data", "mm", "Unset: a receiver at every node of a face.")
    duration: Positive | None = _setting(
        None, "data", "scaled", "T, the length of a recording. Unset: from the size of the domain.")
    calibrate: bool = _setting(
        True, "data", "", "Calibrates the data by their scan of the empty scene, if there is one.")
    finer_simulation: bool = _setting(
        False, "data", "", "Simulates at half the coarse step, so that data and inversion share no "
        "grid anywhere, and adds a scan of the empty scene.")

    conductivity: Literal["known", "unknown"] = _setting(
        "known", "inversion", "", "Whether σ is given, or reconstructed with ε.")
    optimiser: Literal["lbfgsb", "cg"] = _setting(
        "lbfgsb", "inversion", "", "L-BFGS-B, or the paper's projected Fletcher-Reeves CG.")
    logarithmic: bool = _setting(
        False, "inversion", "", "Optimises log ε, which favours compact objects where the data "
        "leave the shape open.")
    permittivity_min: float = _setting(
        1.0, "inversion", "× ε_b", "The lower bound of ε, over the background's. It sets the time "
        "step.",
        ge=0.01, le=1)
    permittivity_max: float = _setting(
        10.0, "inversion", "× ε_b", "The upper bound of ε, over the background's.", gt=1, le=100)
    regularisation: float = _setting(
        0.0, "inversion", "scaled", "γ: the weight of ½‖ε − 1‖².", ge=0)
    smoothness: float = _setting(
        1.0, "inversion", "× noise²", "The weight of a penalty that removes speckle and spares "
        "edges. It grows with the noise; 0 for none.", ge=0)
    cutoff: float = _setting(
        0.1, "inversion", "× T", "The last part of a recording, over which z_δ falls to zero.",
        gt=0, le=0.5)
    continuation: bool = _setting(
        True, "inversion", "", "Narrows the smoothing stage by stage. Off is the paper's literal "
        "procedure, on the full band.")
    widest_smoothing: float = _setting(
        0.16, "inversion", "× size", "The first stage's smoothing, over the time that a wave takes "
        "to cross Ω_IN.", gt=0, le=1)
    stop_at_noise: bool = _setting(
        True, "inversion", "", "Ends a stage, and refining, once noise explains the residual.")
    stage_reduction: float = _setting(
        0.05, "inversion", "× excess", "A stage that is not the last ends when its misfit above "
        "the noise has fallen to this share.", ge=0, lt=1)
    iterations: int = _setting(
        36, "inversion", "", "The most iterations in one stage.", ge=1)
    refined_iterations: int = _setting(
        18, "inversion", "", "A second limit for refined meshes, where iterations are dear.", ge=1)
    stagnation: float = _setting(
        0.02, "inversion", "× excess", "A stage ends when an iteration removes less than this "
        "share of the misfit above the noise; on a refined mesh, three times this.", ge=0, lt=1)
    gradient_tolerance: float = _setting(
        1e-7, "inversion", "scaled", "θ: a stage ends when ‖g‖ falls to it.", ge=0)
    norm_tolerance: float = _setting(
        1e-5, "inversion", "× ‖ε‖", "A stage ends when ‖ε‖ changes by less.", ge=0)

    algorithm: Literal[3, 4, 5] = _setting(
        4, "refinement", "", "The paper's Algorithm 3 (one mesh), 4 (refines where |hε| is large) "
        "or 5 (where the gradient is).")
    refinements: int = _setting(1, "refinement", "", "The most refinements.", ge=0, le=3)
    beta: float = _setting(
        0.09, "refinement", "× largest", "β: refines where the indicator reaches this share of its "
        "maximum.", ge=0, le=1)
    refine_by_contrast: bool = _setting(
        True, "refinement", "", "Algorithm 4 uses |h(ε − 1)|, so a small β spares the background.")
    refined_share: float = _setting(
        0.1, "refinement", "× nodes", "The most nodes that one refinement may mark.", gt=0, le=1)
    tol1: float = _setting(
        1e-3, "refinement", "scaled", "Refining ends when ε changes less than this from mesh to "
        "mesh, in the L2 norm.", ge=0)
    tol2: float = _setting(
        1e-7, "refinement", "scaled", "Refining ends when ‖g‖ is below it.", ge=0)

    threads: int | None = _setting(
        None, "computer", "", "Unset: one for each core.", ge=1, le=256)
    memory_gb: Positive | None = _setting(
        None, "computer", "GB", "The memory that a run may take. Unset: what is free.")
    scheduler: str | None = _setting(
        None, "computer", "", "The address of a dask scheduler whose workers share the views.")
    # fmt: on

    @field_validator("views", mode="before")
    @classmethod
    def _split_views(cls, views: Any) -> Any:
        return views.replace(",", " ").split() if isinstance(views, str) else views

    @field_validator("views")
    @classmethod
    def _check_views(cls, views: tuple[str, ...]) -> tuple[str, ...]:
        known = [f"{s}{a}/{p}" for a in "xyz" for s in "+-" for p in "xyz" if p != a]
        for view in views:
            if view not in known:
                raise ValueError(f"{view!r} is no view; choose among {' '.join(known)}")
        return views

    @field_validator("tissues")
    @classmethod
    def _check_tissues(cls, table: dict[str, Any]) -> dict[str, Any]:
        known = [tissue.key for tissue in Tissue if tissue is not Tissue.BACKGROUND]
        for name in table:
            if name not in known:
                raise ValueError(f"{name!r} is no tissue; choose among {', '.join(known)}")
        return table

    @model_validator(mode="before")
    @classmethod
    def _fill_from_preset(cls, given: Any) -> Any:
        if isinstance(given, Mapping) and isinstance(given.get("preset"), str):
            return {**PRESETS.get(given["preset"], {}), **given}
        return given

    @classmethod
    def from_preset(cls, preset: str = "multiview", **changes: Any) -> "Settings":
        return _validated({**changes, "preset": preset})

    def changed(self, **changes: Any) -> "Settings":
        return _validated({**self.model_dump(), **changes})

    @classmethod
    def from_toml(cls, text: str, preset: str | None = None) -> "Settings":
        """Keys that `text` lacks come from `preset`, or else from the preset that it names."""
        try:
            given = tomllib.loads(text.removeprefix("\ufeff"))
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"the settings are not TOML: {error}. Correct that line.") from None
        if given.pop("format_version", FORMAT_VERSION) != FORMAT_VERSION:
            raise InputError("the settings are in a newer format. Upgrade napari-microwave.")
        return _validated(given if preset is None else {**given, "preset": preset})

    def to_toml(self) -> str:
        return tomli_w.dumps(
            {"format_version": FORMAT_VERSION, **self.model_dump(exclude_none=True)}
        )

    def differences(self) -> dict[str, Any]:
        """The settings that depart from the preset."""
        preset = Settings.from_preset(self.preset).model_dump()
        return {key: value for key, value in self.model_dump().items() if value != preset[key]}

    @property
    def tissue_table(self) -> dict[str, tuple[float, float]]:
        """Unweighted ε and σ by tissue. Tissues that it lacks follow their Cole-Cole curves."""
        return {**PAPER_WEIGHTS.get(self.weights, {}), **self.tissues}

    @property
    def deepest_level(self) -> int:
        """The most levels of refinement that the inversion can reach."""
        return 0 if self.algorithm == 3 else self.refinements


# No preset gives a value to a setting that may be unset: TOML could not unset it again.
PRESETS: dict[str, dict[str, Any]] = {
    "multiview": {},
    "paper": {
        "views": ("+z/y",),
        "receivers": "transmitted",
        "logarithmic": True,
        "smoothness": 0.0,
        "widest_smoothing": 0.35,
        "stop_at_noise": False,
        "stage_reduction": 0.0,
        "stagnation": 0.05,
        "refine_by_contrast": False,
        "optimiser": "cg",
        "beta": 0.8,
    },
    "tissue": {
        "scaling": "physical",
        "weights": "cole-cole",
        "frequency_ghz": 1.5,
        "noise": 0.03,
        "conductivity": "unknown",
        "permittivity_min": 0.8,
        "permittivity_max": 12.0,
        "iterations": 60,
        "refined_iterations": 12,
        "stagnation": 0.008,
        "refined_share": 0.5,
    },
}


def _validated(given: Mapping[str, Any]) -> Settings:
    try:
        return Settings.model_validate(given)
    except ValidationError as errors:
        error = errors.errors()[0]
    key = str(error["loc"][0])
    if error["type"] == "extra_forbidden":
        close = difflib.get_close_matches(key, Settings.model_fields, n=1)
        remedy = (
            f"Did you mean `{close[0]}`?" if close else "`napari-microwave settings` lists all."
        )
        raise SettingError(key, f"there is no such setting. {remedy}")
    if error["type"] == "value_error":
        raise SettingError(key, f"{error['msg'].removeprefix('Value error, ')}.")
    wanted = error["msg"].replace("Input should", "It should")
    raise SettingError(key, f"{given[key]!r} cannot be used. {wanted}.")
