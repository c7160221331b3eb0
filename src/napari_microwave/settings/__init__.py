"""What a user states, which is settings and scanners, and the objects that the settings become."""

from napari_microwave.settings.model import Settings as Settings
