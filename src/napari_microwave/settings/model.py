"""`Settings`: everything that decides a run, for the window, the command line and Python alike.

It is one flat pydantic model, put together from one small model for each group of settings.
docs/settings.md, the `settings` command and the window's form are all made from these fields.
"""

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import tomli_w
from pydantic import Field, field_validator, model_validator

from napari_microwave.cache import digest
from napari_microwave.errors import InputError, SettingError
from napari_microwave.model.phantoms.tissues import PAPER_WEIGHTS, Tissue, tissue_material
from napari_microwave.schema import (
    EntryError,
    Schema,
    between,
    parse_toml,
    readable_version,
    require,
    validated,
    wanted,
    within,
)
from napari_microwave.settings.presets import FORMAT_VERSION, PRESETS, preset_in

PATHS = ("labels", "antenna_table", "scanner", "start_image", "outline")  # these may name a file
_IN_PYTHON = ", given in Python>"  # how the text of a `Held` ends
COARSEST_MM = 20  # of the mesh step
MOST_ANTENNAS = 512  # of a simulated array, whose channels grow with the square
# The plane waves along the axes, as direction/polarisation.
VIEWS = [f"{sign}{a}/{p}" for a in "xyz" for sign in "+-" for p in "xyz" if p != a]

Positive = Annotated[float, Field(gt=0)]
_View = Annotated[str, wanted(f"a view: choose among {' '.join(VIEWS)}", VIEWS.__contains__)]
_Permittivity = Annotated[float, Field(ge=1, le=100)]
_Mm = Annotated[float, between(-1e5, 1e5, "in mm")]
# Time and memory grow with the length of a recording.
_Duration = Annotated[Positive, between(0, 100, "where a wave crosses 100 mm of liquid in 1")]


class Held(str):
    """A setting that holds an object in the place of a path. Its text is all that a file keeps."""

    value: Any


def held(text: str) -> Any:
    """The object that a setting holds, or else its text."""
    if isinstance(text, Held):
        return text.value
    require(
        not text.endswith(_IN_PYTHON),  # as it does once the settings have been through a file
        "a file does not keep that object. Give it again, or the path of its file.",
    )
    return text


def setting(default: Any, description: str, unit: str = "", **limits: Any) -> Any:
    """Declares a setting. `limits` are those of pydantic's `Field`, such as `ge` and `lt`."""
    return Field(default, description=description, json_schema_extra={"unit": unit}, **limits)


class Group(Schema):
    """Settings that are listed under one heading, which is the first word of the class's name."""

    noun = "setting"
    advice = "`napari-microwave settings` lists all."

    @classmethod
    def __pydantic_init_subclass__(cls, **options: Any) -> None:
        """Notes the heading in each field, beside its unit. An inherited field keeps its own."""
        for field in cls.model_fields.values():
            extra: Any = field.json_schema_extra
            extra.setdefault("group", cls.__name__.removesuffix("Settings").lower())


class PhantomSettings(Group):
    """Which part of which phantom is imaged."""

    # fmt: off
    preset: Literal["multiview", "paper", "tissue", "scanner", "ring"] = setting(
        "multiview", "The preset that gives every setting not stated.")
    labels: str | None = setting(
        None, "What a file's numbers mean, where that is not certain: a label convention, "
        "`permittivity`, or the path of a tissue table.")
    breast: Literal["auto", "left", "right", "whole"] = setting(
        "auto", "The part of a two-breast exam to image.")
    crop: tuple[int, int, int, int, int, int] | None = setting(
        None, "Start and stop along each array axis.", "voxels")
    voxel_mm: tuple[Positive, Positive, Positive] | None = setting(
        None, "The voxel size of a file that gives none: one length, or three.", "mm")
    override_voxel_mm: bool = setting(False, "`voxel_mm` also replaces a size that the file gives.")
    variable: str | None = setting(None, "The array to take from a file that holds several.")
    tumour_diameter_mm: float = setting(0.0, "Inserts a spherical tumour; 0 for none.", "mm", ge=0)
    tumour_centre_mm: tuple[float, float, float] | None = setting(
        None, "The tumour's place along the array axes, from the first voxel of the cropped "
        "phantom. Unset: its middle.", "mm")
    slice_axis: Literal["x", "y", "z"] = setting(
        "z", "The array axis across the slice that a ring images.")
    slice_index: int | None = setting(
        None, "The slice that a ring images, in the cropped phantom. Unset: the one with most "
        "tumour, or else the middle one.", "voxels", ge=0)
    # fmt: on

    @field_validator("voxel_mm", mode="before")
    @classmethod
    def _one_length_serves_all_axes(cls, given: Any) -> Any:
        if isinstance(given, str):
            given = re.findall(r"[^\s,;x×]+", given.removesuffix("mm"))
        if isinstance(given, int | float):
            given = [given]
        return given * 3 if isinstance(given, list | tuple) and len(given) == 1 else given


class MediumSettings(Group):
    """The liquid, the values of tissue and the mesh step."""

    # fmt: off
    scaling: Literal["paper", "physical"] = setting(
        "paper", "`paper` squeezes the box into a cube and divides σ like ε, which leaves 84 times "
        "too little loss. `physical` keeps lengths and loss.")
    weights: Literal["test1", "test2", "cole-cole"] = setting(
        "test1", "ε and σ of labelled tissue: a column of the paper's Table 1, or measured curves "
        "at `frequency_ghz`.")
    tissues: dict[str, tuple[Annotated[float, Field(ge=0)], ...]] = setting(
        {}, "Tissues whose values replace those of `weights`: ε and σ, or a curve's ε∞, Δε, σs, τ "
        "in ps and perhaps α.", "ε, S/m")
    background_permittivity: float = setting(
        5.0, "The liquid's ε, which also divides the weights.", "ε/ε₀", ge=1, le=100)
    frequency_ghz: float = setting(
        6.0, "Where the Cole-Cole curves are read, and dispersive values are given.",
        "GHz", ge=0.5, le=20)
    sampling_mm: float = setting(
        4.0, "The step of the coarse mesh. Voxels are averaged in blocks of the local step. A "
        "scan's default suits its waves and the size of its array.", "mm", ge=0.1, le=COARSEST_MM)
    background_conductivity: float = setting(
        0.0, "The liquid's conductivity at `frequency_ghz`.", "S/m", ge=0, le=10)
    background_relaxation: tuple[Positive, Positive] | None = setting(
        None, "The Debye pole of a dispersive liquid. Unset: none.", "Δε, ps")
    dispersion: Literal["none", "tissue"] = setting(
        "none", "`tissue` gives tissue a Debye pole, in simulated data and in the image. With "
        "`none`, ε and σ hold at every frequency.")
    walls: Literal["reflecting", "absorbing"] | None = setting(
        None, "`reflecting` is a Neumann boundary on the four faces beside a plane wave, and "
        "`absorbing` is open space. Unset: what a file says, else open space; simulated plane "
        "waves have Neumann boundaries.")
    absorbing_cells: int = setting(
        3, "The thickness of the layers that end open space, in a 3D inversion.",
        "cells", ge=3, le=20)
    # fmt: on

    @field_validator("tissues")
    @classmethod
    def _check_tissues(cls, table: dict[str, Any]) -> dict[str, Any]:
        known = [tissue.key for tissue in Tissue if tissue is not Tissue.BACKGROUND]
        for name, numbers in table.items():
            require(name in known, f"{name!r} is no tissue. Choose among {', '.join(known)}.")
            with within(name):
                tissue_material(numbers)
        return table

    @property
    def tissue_table(self) -> dict[str, tuple[float, ...]]:
        """Unweighted ε and σ, or a curve, by tissue. The others follow their published curves."""
        return PAPER_WEIGHTS.get(self.weights, {}) | self.tissues


class DataSettings(Group):
    """What is sent, and what is recorded."""

    # fmt: off
    omega: float = setting(
        40.0, "ω of the pulse (1 − cos ωt)/2, which lasts one period.", "scaled", gt=0)
    noise: float = setting(
        0.1, "δ: the noise's standard deviation over the largest transmitted |E|; 0.1 is 10 %.",
        "× peak", ge=0, le=1)
    seed: int = setting(0, "Seeds the noise.", ge=0, lt=2**63)
    views: tuple[_View, ...] = setting(
        ("+z/y", "-z/x", "+x/z", "-x/y", "+y/x", "-y/z"), "Plane waves, each as "
        "direction/polarisation; at most 120. x, y and z are the array axes.",
        min_length=1, max_length=120)
    receivers: Literal["transmitted", "lit", "both"] = setting("both", "The faces that record.")
    receiver_spacing_mm: Positive | None = setting(
        None, "Unset: a receiver at every node of a face.", "mm")
    duration: _Duration | None = setting(
        None, "T, the length of a recording. Unset: from the size of the domain.", "scaled")
    calibrate: bool = setting(True, "Calibrates the data by their empty scan, if there is one.")
    finer_simulation: bool = setting(
        False, "Simulates at half the coarse step, so that data and inversion share no grid "
        "anywhere, and adds an empty scan.")
    sources: Literal["plane_waves", "bowl", "cylinder", "ring"] = setting(
        "plane_waves", "What a simulation lights the phantom with: the `views`, or an array of "
        "dipoles. A ring images one slice, in 2D.")
    antenna_count: int = setting(40, "The dipoles of a simulated array.", ge=2, le=MOST_ANTENNAS)
    antenna_table: str | None = setting(
        None, "The path of a table of antennas, which a simulation uses in place of the array that "
        "`sources` names. In Python it may also be an array, such as `cylinder` gives.")
    scanner: str | None = setting(
        None, "The path of a scanner's file, or a sample such as `sample:bath`. It gives the "
        "antennas and the liquid, in place of every setting for those. In Python it may "
        "also be a `Scanner`.")
    polarisation: Literal["TM", "TE"] | None = setting(
        None, "In 2D, whether E lies along the rods (TM) or across them (TE). Unset: what the file "
        "says; TM in a simulation.")
    band_ghz: tuple[Positive, Positive] | None = setting(
        None, "The frequencies of an array that are simulated, or used of a scan. Unset: 0.5 to "
        "2.5, or all of a scan that the mesh resolves.", "GHz")
    ports_off: tuple[int, ...] = setting(
        (), "The numbers of the ports of a scan that are left out.")
    liquid_tolerance: float = setting(
        0.15, "The share by which a fit to the empty scan may change the liquid's ε, and its σ by "
        "twice as much. 0 keeps the liquid as stated.", ge=0, le=0.5)
    antenna_tolerance_mm: float = setting(
        5.0, "How far a fit to the empty scan may move each antenna. 0 keeps them where they are "
        "stated.", "mm", ge=0, le=30)
    # fmt: on

    @field_validator("views", "ports_off", mode="before")
    @classmethod
    def _listed(cls, given: Any) -> Any:
        """Takes one port for a list of one, and text for a list of its words, even in brackets."""
        if isinstance(given, str):
            return re.findall(r"[^][\s,]+", given)
        return [given] if isinstance(given, int) else given

    @property
    def simulated_band_ghz(self) -> tuple[float, float]:
        """The lowest and highest frequency at which an array is simulated."""
        if self.band_ghz and self.band_ghz[0] < 0.01:
            raise SettingError("band_ghz", "a simulation starts at 0.01 GHz or above. Give GHz.")
        return self.band_ghz or (0.5, 2.5)


class InversionSettings(Group):
    """What is unknown, how it is sought, and when a stage ends."""

    # fmt: off
    conductivity: Literal["known", "unknown"] = setting(
        "known", "Whether σ is given, or reconstructed with ε.")
    tie_conductivity: bool = setting(
        False, "Seeks an unknown σ as its departure from what tissue of that ε has at "
        "`frequency_ghz`. Dispersive tissue is always sought so.")
    optimiser: Literal["lbfgsb", "cg", "gauss-newton"] = setting(
        "lbfgsb", "L-BFGS-B, the paper's projected Fletcher-Reeves CG, or for a scan between "
        "antennas Gauss-Newton: the distorted Born iterative method.")
    logarithmic: bool = setting(
        True, "Optimises log ε, which reaches a high contrast sooner, and favours compact objects "
        "where the data leave the shape open.")
    permittivity_min: float = setting(
        1.0, "The lower bound of ε, over the liquid's. It sets the time step.",
        "× ε_b", ge=0.01, le=1)
    permittivity_max: float = setting(
        10.0, "The upper bound of ε, over the liquid's.", "× ε_b", gt=1, le=100)
    regularisation: float = setting(0.0, "γ: the weight of ½‖ε − 1‖².", "scaled", ge=0)
    smoothness: float = setting(
        1.0, "The weight of a regulariser that removes speckle and spares edges. It grows with the "
        "noise, or for antennas with the residual; 0 for none.", "× noise²", ge=0)
    cutoff: float = setting(
        0.1, "The share at the end of a recording that is faded out, as by the paper's cut-off "
        "function z_δ.", "× T", gt=0, le=0.5)
    continuation: bool = setting(
        True, "Frequency hopping: each stage fits higher frequencies than the last. Off is the "
        "paper's literal procedure, on the full band.")
    widest_smoothing: float = setting(
        0.16, "The first stage smooths the time traces with a Gaussian. This is its width, as a "
        "share of the time that a wave takes to cross Ω_IN.", "× size", gt=0, le=1)
    coarse_stages: bool = setting(
        True, "With Neumann boundaries, the low-frequency stages are solved on coarser grids. In "
        "open space they always are.")
    stop_at_noise: bool = setting(
        True, "Ends a stage, and refining, once noise explains the residual.")
    stage_reduction: float = setting(
        0.02, "A stage that is not the last ends when its misfit above the noise has fallen to "
        "this share of what it was at the start of the stage.", "× excess", ge=0, lt=1)
    iterations: int = setting(14, "The most iterations in one stage.", ge=1)
    refined_iterations: int = setting(
        10, "A second limit for refined meshes, where iterations are dear.", ge=1)
    stagnation: float = setting(
        0.005, "A stage ends when an iteration removes less than this share of the misfit above "
        "the noise. On a refined mesh a gradient step must remove three times as much, and "
        "Gauss-Newton six times once a lower band fits well.", "× excess", ge=0, lt=1)
    gradient_tolerance: float = setting(
        1e-7, "θ: a stage ends when ‖g‖ falls to it.", "scaled", ge=0)
    norm_tolerance: float = setting(1e-5, "A stage ends when ‖ε‖ changes by less.", "× ‖ε‖", ge=0)
    bounds: Literal["relative", "tissue"] = setting(
        "relative", "`tissue` holds ε within the range of breast tissue, 2.4 to 67, in any liquid. "
        "`relative` takes `permittivity_min` and `permittivity_max`.")
    reach_mm: float = setting(
        20.0, "How far the image reaches out through the openings of an array, such as the rim of "
        "a bowl.", "mm", ge=0, le=500)
    field_of_view_mm: Positive | None = setting(
        None, "The width of the image in the middle of an array. Unset: all that the antennas "
        "enclose, or 180 mm where they stand far off.", "mm")
    start_image: str | None = setting(
        None, "The path of an image to start from: an earlier run's folder or result.h5, or a "
        "volume of ε in the scan's frame. In Python it may also be a result, an iterate, a "
        "phantom, or an array on the image's voxels. Unset: the liquid alone.")
    outline: str | None = setting(
        None, "The path of a volume, in the scan's frame, that is zero where there is only liquid. "
        "A scanner's patient is fitted whatever it says. In Python it may also be a phantom, or an "
        "array on the image's voxels.")
    # fmt: on


class RefinementSettings(Group):
    """Where the mesh is refined, and how often."""

    # fmt: off
    algorithm: Literal[3, 4, 5] = setting(
        4, "The paper's Algorithm 3 (one mesh), 4 (refines where |hε| is large) or 5 (where the "
        "gradient is).")
    refinements: int = setting(1, "The most refinements.", ge=0, le=3)
    edge_refinements: int = setting(
        0, "The most further refinements for a scan of uniform objects, if their ε is so far below "
        "the liquid's that it depends on a sharp edge.", ge=0, le=2)
    beta: float = setting(
        0.09, "β: refines where the indicator reaches this share of its maximum.",
        "× largest", ge=0, le=1)
    refine_by_contrast: bool = setting(
        True, "Algorithm 4 uses |h(ε − 1)|, so a small β spares the liquid.")
    refined_share: float = setting(
        0.1, "The most nodes that one refinement may mark.", "× nodes", gt=0, le=1)
    refined_narrowing: float = setting(
        1.4, "A refined mesh fits time traces up to this many times the frequency of the mesh "
        "before. More would raise the error in the cells that stay coarse.", ge=1)
    tol1: float = setting(
        1e-3, "Refining ends when ε changes less than this from mesh to mesh, in the L2 norm.",
        "scaled", ge=0)
    tol2: float = setting(1e-7, "Refining ends when ‖g‖ is below it.", "scaled", ge=0)
    # fmt: on

    @property
    def deepest_level(self) -> int:
        """The most levels of refinement that the inversion can reach."""
        return 0 if self.algorithm == 3 else self.refinements


class RadarSettings(Group):
    """Radar imaging. None of these changes a reconstruction."""

    # fmt: off
    beamformer: Literal["das", "dmas"] = setting(
        "das", "Delay and sum; or delay, multiply and sum, which has less clutter.")
    antenna_delay_ns: float = setting(
        0.0, "The one-way delay of an antenna with its cable.", "ns", ge=-100, le=100)
    permittivity_sweep: tuple[_Permittivity, _Permittivity] | None = setting(
        None, "The range in which the permittivity that focuses best is sought. Unset: "
        "`background_permittivity` is used.", "ε/ε₀")
    radar_step_mm: Positive | None = setting(
        None, "The voxel of a radar image. Unset: from the band and the region.", "mm")
    radar_region_mm: tuple[_Mm, _Mm, _Mm, _Mm, _Mm, _Mm] | None = setting(
        None, "The lower and the upper corner of a radar image. Unset: what the antennas surround "
        "or face.", "mm")
    # fmt: on


class ComputerSettings(Group):
    """Where a run is computed. None of these changes its result."""

    # fmt: off
    threads: int | None = setting(None, "Unset: one for each core.", ge=1, le=256)
    memory_gb: Positive | None = setting(
        None, "The memory that a run may take. Unset: what is free.", "GB")
    scheduler: str | None = setting(
        None, "The address of a dask scheduler whose workers share the views.")
    # fmt: on


# Pydantic lists the fields of the last base first.
class Settings(
    ComputerSettings,
    RadarSettings,
    RefinementSettings,
    InversionSettings,
    DataSettings,
    MediumSettings,
    PhantomSettings,
):
    """Everything that decides a run. Make one with `Settings.from_preset` and `changed`."""

    @model_validator(mode="before")
    @classmethod
    def _fill_from_preset(cls, given: Any) -> Any:
        is_table = isinstance(given, dict)
        return PRESETS.get(str(given.get("preset")), {}) | given if is_table else given

    @field_validator(*PATHS, mode="before")
    @classmethod
    def _path_as_text(cls, given: Any) -> Any:
        """A `Scanner` becomes the text of its file, so settings stay plain to store and hash."""
        if hasattr(given, "solids"):
            from napari_microwave.settings.scanner import scanner_text  # it needs SciPy

            return scanner_text(given)
        return os.fspath(given) if isinstance(given, os.PathLike) else given

    @field_validator("antenna_table", "start_image", "outline", mode="wrap")
    @classmethod
    def _hold_an_object(cls, given: Any, as_text: Callable[[Any], Any]) -> Any:
        if isinstance(given, str | os.PathLike | None):
            return given if isinstance(given, Held) else as_text(given)
        try:
            name = digest(getattr(given, "final", given)).hex()[:16]  # a result, by its image
        except (TypeError, ValueError):
            raise InputError(f"a {type(given).__name__} is neither a path nor numbers.") from None
        text = Held(f"<{type(given).__name__} {name}{_IN_PYTHON}")
        text.value = given
        return text

    @field_validator("band_ghz", "permittivity_sweep", "radar_region_mm")
    @classmethod
    def _check_order(cls, ends: Any) -> Any:
        """Each holds the lower ends of some ranges, and then their upper ends."""
        lower, upper = np.reshape(ends or (), (2, -1))
        require(all(lower <= upper), "give the lower end first.")
        return ends

    @classmethod
    def from_preset(cls, /, preset: str = "multiview", **changes: Any) -> "Settings":
        """The settings of a preset, with `changes` by key."""
        try:
            return validated(cls, changes | {"preset": preset})
        except EntryError as error:
            raise SettingError(error.place[0], error.problem) from None

    def changed(self, /, **changes: Any) -> "Settings":
        """Another `preset` gives every setting but those that departed from the former one."""
        same_preset = changes.get("preset", self.preset) == self.preset
        return self.from_preset(**(vars(self) if same_preset else self.differences()) | changes)

    @classmethod
    def from_toml(cls, text: str, preset: str | None = None) -> "Settings":
        """Keys that `text` lacks come from `preset`, or else from the preset that it names.

        That preset is the one of the text's version. A text that states no version was written by
        hand, and means today's.
        """
        given = parse_toml(text)
        version = readable_version(given.pop("format_version", FORMAT_VERSION), FORMAT_VERSION)
        given["preset"] = preset or given.get("preset", "multiview")
        return cls.from_preset(**preset_in(version, str(given["preset"])) | given)

    def to_toml(self) -> str:
        """The text of a settings file, which states every setting that is set."""
        stated = self.model_dump(exclude_none=True)
        return tomli_w.dumps({"format_version": FORMAT_VERSION} | stated)

    def files(self, folder: Path = Path()) -> dict[str, Path]:
        """The settings that name a file which exists, counted from `folder`."""
        texts = {key: text for key in PATHS if (text := getattr(self, key))}
        # Unlike Path's methods, these functions take any text, however long or odd.
        named = {key: folder / os.path.expanduser(text) for key, text in texts.items()}  # noqa: PTH111
        if (start := named.get("start_image")) and os.path.isdir(start):  # noqa: PTH112
            named["start_image"] = start / "result.h5"  # the folder of a run
        return {key: path for key, path in named.items() if os.path.isfile(path)}  # noqa: PTH113

    def differences(self) -> dict[str, Any]:
        """The settings that depart from the preset."""
        preset = self.from_preset(self.preset)
        return {key: value for key, value in self if value != getattr(preset, key)}


def with_paths_from(folder: Path, settings: Settings) -> Settings:
    """Makes paths absolute. They count from `folder`, and stay as they are if nothing is there."""
    return settings.changed(**{key: path.resolve() for key, path in settings.files(folder).items()})


def settings_toml(settings: Settings) -> str:
    """The text of a settings file for another folder, where relative paths would lead nowhere."""
    return with_paths_from(Path(), settings).to_toml()
