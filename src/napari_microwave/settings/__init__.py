"""What a user states, which is settings and scanners."""

from napari_microwave.settings.model import Settings as Settings
