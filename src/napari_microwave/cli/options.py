"""From options to settings, and from settings to a phantom."""

from argparse import Namespace
from collections.abc import Callable

from napari_microwave.cli.terminal import Bar
from napari_microwave.io.phantoms.loading import load_phantom
from napari_microwave.io.phantoms.tissue_tables import read_weights_table
from napari_microwave.io.settings_files import load_settings
from napari_microwave.phantoms.phantom import Phantom
from napari_microwave.runs.command_line import assigned
from napari_microwave.settings import Settings


def chosen_settings(
    arguments: Namespace, default: Callable[[], Settings] = Settings.from_preset
) -> Settings:
    """`default` serves where neither a preset nor a file is named."""
    preset, assignments = arguments.preset, []
    for assignment in arguments.set:
        key, _, value = assignment.partition("=")
        if key.strip() == "preset":
            preset = value.strip(" \"'")
        else:
            assignments.append(assignment)
    if arguments.settings is not None:
        settings = load_settings(arguments.settings, preset)
    else:
        settings = default() if preset is None else Settings.from_preset(preset)
    if arguments.weights_table is not None:
        table = read_weights_table(arguments.weights_table)
        settings = settings.changed(tissues=settings.tissues | table)
    given = {key: getattr(arguments, key) for key in ("noise", "omega", "seed", "scheduler")}
    settings = settings.changed(**{key: value for key, value in given.items() if value is not None})
    return assigned(settings, assignments)


def chosen_phantom(source: str, settings: Settings) -> Phantom:
    with Bar("Downloading") as bar:
        return load_phantom(
            source,
            labels=settings.labels,
            breast=settings.breast,
            crop=settings.crop,
            voxel_mm=settings.voxel_mm,
            variable=settings.variable,
            progress=lambda received, total: bar.show(received / total if total else 0),
        )
