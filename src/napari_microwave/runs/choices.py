"""A user's choice of settings: which of them apply to a run, and how a command line states them."""

import shlex
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from napari_microwave.errors import InputError
from napari_microwave.schema import as_toml, parse_toml, require
from napari_microwave.settings import Settings
from napari_microwave.settings.model import PATHS

if TYPE_CHECKING:
    from napari_microwave.model.phantoms.phantom import Phantom
    from napari_microwave.survey.scan import Measurements

LIQUID = ("background_permittivity", "background_conductivity", "background_relaxation")
READING = {"labels", "breast", "crop", "voxel_mm", "variable", "override_voxel_mm"}  # of a phantom
RADAR = {"beamformer", "antenna_delay_ns", "permittivity_sweep", "radar_step_mm", "radar_region_mm"}
# The options that are not named after their setting.
_OPTIONS = {"tissues": " --weights-table sets it.", "antenna_table": " --antennas sets it."}
# Where one of these is idle, only one value can serve. Stating that value is no mistake.
_FIXED = {*LIQUID, "sources", "scaling", "walls"}
_OF_A_SCANNER = " ".join(LIQUID) + " sources antenna_table antenna_count"
_OF_A_SIMULATION = (
    "tumour_diameter_mm tumour_centre_mm slice_axis slice_index weights tissues noise seed omega "
    "sources views receivers receiver_spacing_mm antenna_count antenna_table finer_simulation"
)
_OF_ANTENNAS = (
    "antenna_count antenna_table polarisation ports_off reach_mm field_of_view_mm liquid_tolerance "
    "antenna_tolerance_mm edge_refinements"
)
_OF_PLANE_WAVES = (
    "omega views receivers receiver_spacing_mm scaling walls absorbing_cells calibrate cutoff "
    "widest_smoothing coarse_stages refined_narrowing"
)
_OF_REFINING = (
    "refined_iterations edge_refinements beta refine_by_contrast refined_share refined_narrowing "
    "tol1 tol2"
)


def idle_settings(
    settings: Settings, measured: bool, scan: bool, has_tissues: bool = True
) -> dict[str, str]:
    """The settings that have no effect on a reconstruction, each with the reason.

    `measured` data come from a file, and a `scan` among them is between antennas. Other data are
    simulated from a phantom, which holds either tissues or values of ε and σ. The window hides
    these settings, and `idle_warnings` names those that a user gave.
    """
    waves = not scan if measured else settings.sources == "plane_waves"
    has_table = settings.antenna_table and not measured
    is_tied = settings.conductivity == "known" or settings.dispersion == "tissue"
    # The reason, whether it holds, and the settings that it makes idle. A later reason wins.
    rules = {
        "the data are not simulated": (measured, " ".join([_OF_A_SIMULATION, *READING])),
        "the file gives the times": (measured and waves, "duration"),
        "it is for a ring": (settings.sources != "ring", "slice_axis slice_index polarisation"),
        "it is for antennas": (waves, _OF_ANTENNAS),
        "a pulse has no band": (waves and (measured or settings.dispersion == "none"), "band_ghz"),
        "it is for plane waves": (not waves, _OF_PLANE_WAVES),
        "it is for `beamform`": (True, " ".join(RADAR)),
        "no tumour is inserted": (not settings.tumour_diameter_mm, "tumour_centre_mm"),
        "the phantom has values, and no tissues": (not has_tissues, "weights tissues"),
        "the table gives the antennas": (has_table, "antenna_count polarisation"),
        "the scanner gives the antennas and the liquid": (settings.scanner, _OF_A_SCANNER),
        "tissue bounds ε": (settings.bounds == "tissue", "permittivity_min permittivity_max"),
        "σ is known, or follows tissue's dispersion": (is_tied, "tie_conductivity"),
        "Algorithm 5 refines by the gradient": (settings.algorithm == 5, "refine_by_contrast"),
        "the mesh is not refined": (not settings.deepest_level, _OF_REFINING),
    }
    return {key: why for why, (holds, keys) in rules.items() if holds for key in keys.split()}


def idle_warnings(
    subject: "Phantom | Measurements | None",
    asked: Settings,
    used: Settings,
    stated: Settings | None = None,
    named: Iterable[str] = (),
) -> list[str]:
    """A warning for each setting that the user gave, and that the data overrule or nothing uses.

    The `subject` is a phantom to simulate, measurements to reconstruct, or None for a radar image.
    The user `asked` for some settings, and the data or their scanner made the `used` ones of them.
    A setting counts as given if it is `named` or departs from its preset, unless it came with the
    data as `stated`. One that the subject's notes mention gets no second warning.
    """
    if subject is None:
        taken = {*RADAR, *LIQUID, "band_ghz", "ports_off", "polarisation", "scanner", "preset"}
        idle = dict.fromkeys(Settings.model_fields.keys() - taken, "a radar image does not use it")
    elif hasattr(subject, "scan"):
        idle = idle_settings(used, True, subject.scan is not None)
    else:
        idle = idle_settings(used, False, False, subject.tissues is not None)
    said, warnings = " ".join(subject.notes if subject else ()), []
    for key in sorted({*asked.differences(), *named}):
        value, kept = getattr(asked, key), getattr(used, key)
        if f"`{key}`" in said or stated and value == getattr(stated, key):
            continue
        if value != kept:
            decider = "scanner" if used.scanner and key in LIQUID else "file"
            instead = f"{as_toml(kept) or 'none'} is used, not {as_toml(value)}"
            warnings.append(f"The {decider} decides `{key}`, so {instead}.")
        elif key in idle.keys() - _FIXED:
            option = _OPTIONS.get(key, "")
            warnings.append(f"The setting `{key}` has no effect on this run: {idle[key]}.{option}")
    return warnings


def command_line(source: object, settings: Settings, companions: Mapping | None = None) -> str:
    """The command that repeats a run, quoted for a POSIX shell.

    It is `run` on a phantom. With `companions`, which map names such as "empty" and "known_object"
    to a path or None, it is `reconstruct` on a scan.
    """
    files = {f"--{key.replace('_', '-')}": path for key, path in (companions or {}).items()}
    files["--preset"] = settings.preset
    command = "run" if companions is None else "reconstruct"
    return _written(command, source, files, settings, settings.differences())


def scan_command(scan: object, settings: Settings) -> str:
    """The command that reconstructs a simulated Touchstone scan, with its companions beside it.

    It states the liquid, and whatever else the inversion would not take by itself. Touchstone
    holds no σ, so that cannot be known.
    """
    preset = "ring" if settings.sources == "ring" else None
    usual, idle = Settings.from_preset(preset or "scanner"), idle_settings(settings, True, True)
    keys = {*settings.differences(), "frequency_ghz", "dispersion"} - idle.keys()
    keys -= {"conductivity", "threads", "memory_gb", "scheduler"}
    keys = {*LIQUID, *(key for key in keys if getattr(settings, key) != getattr(usual, key))}
    stated = settings.model_dump(include=keys, exclude_none=True)
    return _written("reconstruct", scan, {"--preset": preset}, settings, stated)


def _written(command: str, source: object, options: dict, settings: Settings, stated: dict) -> str:
    """A command with those `options` that have a value, the scanner, and the `stated` settings."""
    words = ["napari-microwave", command, _path(source)]
    for option, value in (options | {"--scanner": settings.scanner}).items():
        words += [option, _path(value)] if value else []
    for key, value in stated.items():
        if not (settings.scanner and key in (*LIQUID, "scanner")):
            is_list = isinstance(value, tuple) and len(value) > 1  # its brackets would need quotes
            words += ["--set", f"{key}={as_toml(value)[1:-1] if is_list else as_toml(value)}"]
    return shlex.join([*words, "--out", "out"])


def _path(path: object) -> str:
    """A path as an argument, which must not look like an option."""
    return f"./{path}" if str(path).startswith("-") else str(path)


def assigned(settings: Settings, assignments: Iterable[str]) -> Settings:
    """`settings` after each KEY=VALUE. A value is TOML, a list without brackets, or bare words."""
    for assignment in assignments:
        key, equals, text = map(str.strip, assignment.partition("="))
        require(key and equals, f"--set {assignment}: write it as KEY=VALUE, such as noise=0.03.")
        value = _value(text)
        if key in (*PATHS, "variable", "scheduler") and not isinstance(value, str | None):
            value = text  # a name such as 2024 stays a name
        if key.startswith("tissues."):
            key, value = "tissues", settings.tissues | {key.removeprefix("tissues."): value}
        settings = settings.changed(**{key: value})
    return settings


def _value(text: str) -> Any:
    """What the text after the equals sign stands for."""
    if not text:
        return None
    for written in (text, f"[{text}]"):
        with suppress(InputError):
            parsed = parse_toml(f"value = {written}")
            # Outside quotes, a second line or a comment shows that it was never meant as TOML.
            if len(parsed) == 1 and "#" not in text or text[0] in "\"'":
                return parsed["value"]
    return text
