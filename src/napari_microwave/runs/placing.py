"""A phantom in its scene, which may be a scanner that the settings name."""

from napari_microwave.errors import SettingError
from napari_microwave.io.toml_files import read_scanner
from napari_microwave.model.medium import Medium
from napari_microwave.model.phantoms.phantom import Phantom
from napari_microwave.settings import Settings
from napari_microwave.settings.objects import medium_of


def place(phantom: Phantom, settings: Settings) -> Medium:
    """Inserts the tumour that the settings ask for, and gives every tissue its values.

    For a ring it takes one slice. In a scanner, the medium's `notes` say if it was moved or cut.
    """
    if settings.scanner is None:
        return medium_of(phantom, settings)
    if settings.sources in ("plane_waves", "ring"):
        raise SettingError("scanner", "its antennas light the phantom. Use the preset `scanner`.")
    return medium_of(phantom, settings, read_scanner(settings.scanner))
