"""The one settings model behind the widget, the command line and the Python API."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomli_w
from pydantic import field_validator, model_validator

from napari_microwave.errors import SettingError
from napari_microwave.schema import EntryError, parse_toml, readable_version, validated
from napari_microwave.settings.computer import ComputerSettings
from napari_microwave.settings.data import DataSettings
from napari_microwave.settings.inversion import InversionSettings
from napari_microwave.settings.medium import MediumSettings
from napari_microwave.settings.phantom import PhantomSettings
from napari_microwave.settings.presets import PRESETS
from napari_microwave.settings.radar import RadarSettings
from napari_microwave.settings.refinement import RefinementSettings
from napari_microwave.settings.versions import FORMAT_VERSION, preset_in

# The settings that may name a file.
PATHS = ("labels", "antenna_table", "scanner", "start_image", "outline")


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

    noun = "setting"
    advice = "`napari-microwave settings` lists all."

    @model_validator(mode="before")
    @classmethod
    def _fill_from_preset(cls, given: Any) -> Any:
        if isinstance(given, Mapping) and isinstance(given.get("preset"), str):
            return {**PRESETS.get(given["preset"], {}), **given}
        return given

    @field_validator(*PATHS, mode="before")
    @classmethod
    def _path_as_text(cls, given: Any) -> Any:
        return os.fspath(given) if isinstance(given, os.PathLike) else given

    @classmethod
    def from_preset(cls, preset: str = "multiview", **changes: Any) -> "Settings":
        return _validated({**changes, "preset": preset})

    def changed(self, **changes: Any) -> "Settings":
        """Another `preset` gives every setting but those that departed from the former one."""
        same_preset = changes.get("preset", self.preset) == self.preset
        return _validated((self.model_dump() if same_preset else self.differences()) | changes)

    @classmethod
    def from_toml(cls, text: str, preset: str | None = None) -> "Settings":
        """Keys that `text` lacks come from `preset`, or else from the preset that it names.

        That preset is the one of the text's version. A text that states no version was written by
        hand, and means today's.
        """
        given = parse_toml(text)
        version = readable_version(given.pop("format_version", FORMAT_VERSION), FORMAT_VERSION)
        if preset is not None:
            given["preset"] = preset
        return _validated(preset_in(version, str(given.get("preset", "multiview"))) | given)

    def to_toml(self) -> str:
        return tomli_w.dumps(
            {"format_version": FORMAT_VERSION, **self.model_dump(exclude_none=True)}
        )

    def files(self, folder: Path = Path()) -> dict[str, Path]:
        """The settings that name a file which exists, counted from `folder`."""
        texts = {key: text for key in PATHS if (text := getattr(self, key))}
        # Unlike Path's, these take any text, however long or odd.
        named = {key: folder / os.path.expanduser(text) for key, text in texts.items()}  # noqa: PTH111
        if (start := named.get("start_image")) and os.path.isdir(start):  # noqa: PTH112
            named["start_image"] = start / "result.h5"  # the folder of a run
        return {key: path for key, path in named.items() if os.path.isfile(path)}  # noqa: PTH113

    def differences(self) -> dict[str, Any]:
        """The settings that depart from the preset."""
        preset = Settings.from_preset(self.preset).model_dump()
        return {key: value for key, value in self.model_dump().items() if value != preset[key]}


def _validated(given: Mapping[str, Any]) -> Settings:
    try:
        return validated(Settings, given)
    except EntryError as error:
        raise SettingError(
            error.place[0], error.problem.removesuffix(".") + "." * (error.problem[-1] != "?")
        ) from None
