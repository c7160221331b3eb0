"""run.json: what tells one run from another, whichever release began it."""

import json
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from napari_microwave.io.files import naming
from napari_microwave.model.medium import Medium
from napari_microwave.runs.digests import digest, file_digest
from napari_microwave.settings import Settings
from napari_microwave.settings.computer import ComputerSettings
from napari_microwave.settings.versions import lacking_in, preset_in
from napari_microwave.survey.measurements import Measurements

FORMAT_VERSION = 6  # rises with that of the settings: it tells which presets a run began under
# Since this version, scans have today's solver, and these settings follow from the data as today.
_SOLVER_SINCE, _FROM_THE_DATA = 6, ("permittivity_min", "permittivity_max", "sampling_mm")
COMPUTER_SETTINGS = set(ComputerSettings.model_fields)  # a run may resume with others
_IN_THE_INPUT = ("labels", "walls", "scanner")  # its digest says what these did, however put


def deciding_settings(settings: Settings) -> dict[str, Any]:
    """Those that decide the result, as JSON holds them. A newer one is absent while it is idle."""
    idle = _idle_settings()
    stated = settings.model_dump(mode="json", exclude=COMPUTER_SETTINGS)
    return {key: value for key, value in stated.items() if key not in idle or value != idle[key]}


def _idle_settings() -> dict[str, Any]:
    """Each setting that the first release lacked, at the value that changes nothing."""
    return dict(json.loads(json.dumps(lacking_in(1))))


def kept_from_earlier(settings: Settings, path: Path) -> dict[str, Any]:
    """The values that the run on record there took from a preset which has since changed.

    With them, the command that began it means that run again.
    """
    try:
        found, today = json.loads(path.read_bytes()), Settings.from_preset(settings.preset)
        theirs = _idle_settings() | found["settings"]
        return {
            key: value
            for key, value in preset_in(found["format_version"], settings.preset).items()
            if getattr(settings, key) == getattr(today, key) != value == theirs[key]
        }
    except (OSError, ValueError, KeyError, TypeError):
        return {}


@dataclass(frozen=True)
class Record:
    input: str  # the digest of the medium or the measurements
    settings: dict[str, Any]
    files: dict[str, str] = field(default_factory=dict)  # the digest of each that a setting names

    @classmethod
    def of(cls, source: Medium | Measurements, settings: Settings) -> "Record":
        files = {}
        for key, path in settings.files().items():
            if key not in _IN_THE_INPUT:
                with naming(path):
                    files[key] = file_digest(path)
        if (scanner := source.scene.scanner) is not None:
            files["scanner"] = digest(scanner).hex()  # with its STL files, and without its comments
        return cls(digest(source).hex(), deciding_settings(settings), files)

    @property
    def inputs(self) -> dict[str, str]:
        """The digests of all that was read."""
        return {"source": self.input, **self.files}

    def to_json(self) -> str:
        return json.dumps({"format_version": FORMAT_VERSION, **asdict(self)})

    def is_outdated_in(self, path: Path, is_scan: bool) -> bool:
        """Whether an earlier release began this run there, and its journal no longer applies."""
        try:
            found = json.loads(path.read_bytes())
            if found["format_version"] >= _SOLVER_SINCE:
                return False
            theirs = {key: found["settings"][key] for key in _FROM_THE_DATA[: 2 + is_scan]}
            then = replace(self, settings=self.settings | theirs)
            if then.settings["sampling_mm"] != self.settings["sampling_mm"]:
                then = replace(then, input=found["input"])  # a scan's scene follows from the step
            return (is_scan or then != self) and not then.difference(path)
        except (OSError, ValueError, KeyError, TypeError):
            return False

    def difference(self, path: Path) -> str:
        """How the run on record there differs from this one; "" if in nothing."""
        try:
            found = json.loads(path.read_bytes())
            if found["format_version"] > FORMAT_VERSION:
                return "of a newer release"
            theirs, ours = (
                _idle_settings() | given for given in (found["settings"], self.settings)
            )
            files = found.get("files", {})
            named = [key for key in self.files if key in files]
            for key in named:
                if files[key] != self.files[key]:
                    return f"with other content in the file of `{key}`"
            for key, value in ours.items():
                if theirs[key] != value and key not in (*named, *_IN_THE_INPUT):
                    return f"with `{key}` = {theirs[key]!r}"
            return "" if found["input"] == self.input else "on other input"
        except (ValueError, KeyError, TypeError):
            return "whose record cannot be read"
