"""The command `beamform`."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path

from napari_microwave.cli.options import given_keys, named_keys
from napari_microwave.cli.scans import open_file, summarised
from napari_microwave.cli.terminal import say, warned
from napari_microwave.io.results.folders import claim_radar, write_radar
from napari_microwave.io.results.summary import radar_outcome
from napari_microwave.runs import radar
from napari_microwave.runs.effects import Effects
from napari_microwave.settings import objects
from napari_microwave.settings.objects import in_scanner


def beamform(arguments: Namespace) -> None:
    file, settings, notes = open_file(arguments, arguments.file)
    scan, folder = file.spectra(), Path(arguments.out).expanduser()
    claim_radar(folder, arguments.overwrite)
    say(*notes, f"{file.path}: {summarised(scan)}")
    effects = Effects(settings, named_keys(arguments), stated=file.defaults)
    if file.scanner is not None:
        settings = in_scanner(settings, file.scanner)
    image = radar.beamform(scan, settings)
    warnings = effects.warnings_beyond(objects.radar(settings))
    if not (
        file.knows_liquid
        or given_keys(arguments) & {"background_permittivity", "permittivity_sweep"}
    ):
        warnings.append(
            f"ε = {image.permittivity:g} is the preset's, not the file's. Give yours with --set "
            "background_permittivity=…, or have it found with --set permittivity_sweep=3,20."
        )
    image = replace(image, warnings=(*warnings, *image.warnings))
    write_radar(folder, image, settings, file.credit, arguments.overwrite)
    say(radar_outcome(image))
    say(f"The image is in {folder}; overview.png shows it. It is an intensity, not a permittivity.")
    say(*warned(image.warnings))
