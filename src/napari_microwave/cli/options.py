"""From options to settings, and from settings to a phantom."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from napari_microwave.cli.terminal import Bar
from napari_microwave.io.files import read_text
from napari_microwave.io.phantoms.tables import read_weights_table
from napari_microwave.io.toml_files import load_settings
from napari_microwave.model.phantoms.phantom import Phantom
from napari_microwave.runs.choices import assigned
from napari_microwave.schema import parse_toml
from napari_microwave.settings import Settings

_OWN_OPTIONS = {key: f"--{key}" for key in ("noise", "omega", "seed", "scheduler", "polarisation")}
_OWN_OPTIONS |= {"antenna_table": "--antennas", "scanner": "--scanner"}
_READING = ("labels", "breast", "crop", "voxel_mm", "variable", "override_voxel_mm")


def chosen_settings(
    arguments: Namespace, default: Settings | None = None, *, under_file: bool = False
) -> Settings:
    """`default` serves where neither a preset nor a file is named.

    With `under_file` it also gives the rest of a file that names no preset.
    """
    preset, assignments = arguments.preset, []
    if default is None and (arguments.antenna_table or "scanner" in given_keys(arguments)):
        default, under_file = Settings.from_preset("scanner"), True
    default = default or Settings.from_preset()
    for assignment in arguments.set:
        key, _, value = assignment.partition("=")
        if key.strip() == "preset":
            preset = value.strip(" \"'")
        else:
            assignments.append(assignment)
    if arguments.settings is not None:
        settings = load_settings(arguments.settings, preset)
        if under_file and preset is None and "preset" not in (keys := _file_keys(arguments)):
            settings = default.changed(**settings.model_dump(include=keys))
    else:
        settings = default if preset is None else Settings.from_preset(preset)
    if arguments.weights_table is not None:
        table = read_weights_table(arguments.weights_table)
        settings = settings.changed(tissues=settings.tissues | table)
    return assigned(settings.changed(**_own_options(arguments)), assignments)


def given_keys(arguments: Namespace) -> set[str]:
    """The settings that the user stated, in whichever way."""
    return named_keys(arguments).keys() | _file_keys(arguments)


def named_keys(arguments: Namespace) -> dict[str, str]:
    """The settings that the command line itself names, each with the option that did."""
    named = {key: _OWN_OPTIONS[key] for key in _own_options(arguments)}
    if arguments.weights_table is not None:
        named["tissues"] = "--weights-table"
    keys = (assignment.partition("=")[0].partition(".")[0].strip() for assignment in arguments.set)
    return named | dict.fromkeys(keys, "")


def _own_options(arguments: Namespace) -> dict[str, Any]:
    return {key: value for key in _OWN_OPTIONS if (value := getattr(arguments, key)) is not None}


def _file_keys(arguments: Namespace) -> set[str]:
    if arguments.settings is None:
        return set()
    load_settings(arguments.settings)  # says what is wrong with it
    text = read_text(Path(arguments.settings).expanduser())
    return parse_toml(text).keys() - {"format_version"}


def chosen_phantom(source: str, settings: Settings) -> Phantom:
    from napari_microwave.io.phantoms.loading import load_phantom  # slow, and a scan needs none

    reading = {key: getattr(settings, key) for key in _READING}
    with Bar("Downloading") as bar:
        return load_phantom(source, **reading, progress=bar.download)
