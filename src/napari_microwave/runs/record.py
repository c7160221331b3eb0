"""The record of a run, run.json: the digests and settings that tell it from every other run."""

import hashlib
import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from napari_microwave.cache import digest
from napari_microwave.io.files import naming
from napari_microwave.model.medium import Medium
from napari_microwave.settings import Settings
from napari_microwave.settings.model import ComputerSettings
from napari_microwave.settings.presets import lacking_in
from napari_microwave.survey.scan import Measurements

FORMAT_VERSION = 7  # raise it whenever the checkpoints of earlier runs no longer apply
COMPUTER_SETTINGS = set(ComputerSettings.model_fields)  # a run may resume with others
_IN_THE_INPUT = {"labels", "walls", "scanner"}  # its digest says what these did, however put
# Their defaults follow from the data, by rules that differ from release to release.
_FROM_THE_DATA = {"permittivity_min", "permittivity_max", "sampling_mm"}
# The settings that the first release lacked, at the values that leave them idle, as in JSON.
_IDLE = json.loads(json.dumps(lacking_in(1)))


def deciding_settings(settings: Settings) -> dict[str, Any]:
    """The settings that decide the result, as JSON holds them.

    One that the first release lacked is absent while it is idle. The folders of a study are named
    after these, and so keep their names from release to release.
    """
    stated = settings.model_dump(mode="json", exclude=COMPUTER_SETTINGS)
    return {key: value for key, value in stated.items() if (key, value) not in _IDLE.items()}


class Record(BaseModel):
    """What a run was given."""

    input: str  # the digest of the medium or the measurements
    settings: dict[str, Any]
    files: dict[str, str] = {}  # the digest of each further input
    format_version: int = FORMAT_VERSION

    @classmethod
    def of(cls, source: Medium | Measurements, settings: Settings) -> "Record":
        files = {}
        for key, path in settings.files().items():
            if key not in _IN_THE_INPUT:
                with naming(path), path.open("rb") as stream:
                    files[key] = hashlib.file_digest(stream, "sha256").hexdigest()
        if (scanner := source.scene.scanner) is not None:
            files["scanner"] = digest(scanner).hex()  # with its STL files, and without its comments
        return cls(input=digest(source).hex(), settings=deciding_settings(settings), files=files)

    @classmethod
    def read(cls, path: Path) -> "Record | None":
        """The record in a file, or None if that is damaged."""
        with suppress(ValidationError):
            return cls.model_validate_json(path.read_bytes())
        return None

    @property
    def inputs(self) -> dict[str, str]:
        """The digests of all that was read."""
        return {"source": self.input, **self.files}

    def difference(self, other: "Record | None") -> str:
        """How another run differs from this one, in words; "" if in nothing.

        An earlier release had other presets and other digests. So its run is held only against
        the settings that were given to this one.
        """
        if other is None:
            return "whose record cannot be read"
        if other.format_version > FORMAT_VERSION:
            return "of a newer release"
        ours, theirs = _IDLE | self.settings, _IDLE | other.settings
        free = _IN_THE_INPUT | self.files.keys() & other.files.keys()
        if is_earlier := other.format_version < FORMAT_VERSION:
            preset = _IDLE | deciding_settings(Settings.from_preset(ours["preset"]))
            free |= {key for key in ours.keys() - {"preset"} if ours[key] == preset[key]}
            free |= _FROM_THE_DATA
        for key, content in self.files.items():
            if other.files.get(key, content) != content:
                return f"with other content in the file of `{key}`"
        for key, value in ours.items():
            if theirs.get(key) != value and key not in free:
                return f"with `{key}` = {theirs.get(key)!r}"
        return "" if is_earlier or other.input == self.input else "on other input"
