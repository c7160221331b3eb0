"""One flat model of settings, composed of one small model a group."""

from napari_microwave.errors import SettingError
from napari_microwave.settings.model import Settings
from napari_microwave.settings.presets import PRESETS

__all__ = ["PRESETS", "SettingError", "Settings"]
