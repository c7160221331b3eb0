"""The one settings model behind the widget, the command line and the Python API."""

import difflib
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomli_w
from pydantic import ValidationError, field_validator, model_validator

from napari_microwave.errors import InputError, SettingError
from napari_microwave.settings.computer import ComputerSettings
from napari_microwave.settings.data import DataSettings
from napari_microwave.settings.inversion import InversionSettings
from napari_microwave.settings.medium import MediumSettings
from napari_microwave.settings.phantom import PhantomSettings
from napari_microwave.settings.presets import PRESETS
from napari_microwave.settings.radar import RadarSettings
from napari_microwave.settings.refinement import RefinementSettings
from napari_microwave.settings.versions import FORMAT_VERSION, preset_in, readable_version

# The settings that may name a file.
PATHS = ("labels", "antenna_table", "scanner", "start_image", "outline")

# In place of pydantic's words, by the kind of its error.
_REMEDIES = {
    **dict.fromkeys(("float_parsing", "float_type", "finite_number"), "Give a number"),
    **dict.fromkeys(("int_parsing", "int_type", "int_from_float"), "Give a whole number"),
    **dict.fromkeys(("bool_parsing", "bool_type"), "Give true or false"),
    **dict.fromkeys(("missing", "too_short", "tuple_type"), "It needs more values"),
    "too_long": "It takes at most {max_length} values",
    "string_type": "Give text",
    "greater_than": "It must be above {gt:g}",
    "greater_than_equal": "It must be at least {ge:g}",
    "less_than": "It must be below {lt:g}",
    "less_than_equal": "It must be at most {le:g}",
}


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


def parse_toml(text: str) -> dict[str, Any]:
    """Outside quotes, any space counts as one, such as the no-break space of a web page."""
    kept = r'"(?:\\.|[^"\\\n])*"|' r"'[^'\n]*'|#.*"
    spaced = re.sub(rf"({kept})|[^\S\r\n]|[\ufeff\u200b\x1a]", lambda m: m[1] or " ", text)
    try:
        return tomllib.loads(spaced)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"it is not TOML: {error}. Correct that line.") from None


def _validated(given: Mapping[str, Any]) -> Settings:
    try:
        return Settings.model_validate(given)
    except ValidationError as errors:
        error = errors.errors()[0]
    key = str(error["loc"][0])
    if error["type"] == "extra_forbidden":
        close = difflib.get_close_matches(key, Settings.model_fields, n=1)
        remedy = (
            f"Did you mean `{close[0]}`?" if close else "`napari-microwave settings` lists all."
        )
        raise SettingError(key, f"there is no such setting. {remedy}")
    if error["type"] == "value_error":
        raise SettingError(key, f"{error['msg'].removeprefix('Value error, ')}.")
    wanted = _REMEDIES.get(error["type"], error["msg"].replace("Input should", "It should"))
    shown = " ".join(map(str, given[key])) if isinstance(given[key], list) else given[key]
    problem = "it is empty" if shown == "" else f"{shown!r:.200} cannot be used"
    raise SettingError(key, f"{problem}. {wanted.format_map(error.get('ctx', {}))}.")
