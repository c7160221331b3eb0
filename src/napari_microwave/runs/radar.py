"""A radar image from settings. It needs no solver, so it loads none."""

from napari_microwave.analysis.radar import RadarImage, radar_image
from napari_microwave.io.toml_files import read_scanner
from napari_microwave.settings import Settings, objects
from napari_microwave.settings.objects import in_scanner
from napari_microwave.survey.scan import Scan


def beamform(scan: Scan, settings: Settings) -> RadarImage:
    """Makes a radar image of what the scan adds to its empty scan, `scan.empty`."""
    if settings.scanner is not None:
        settings = in_scanner(settings, read_scanner(settings.scanner))
    return radar_image(scan, objects.radar(settings))
