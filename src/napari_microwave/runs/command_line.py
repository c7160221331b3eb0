"""Settings as command-line arguments, and back."""

import json
import shlex
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from napari_microwave.errors import InputError
from napari_microwave.settings import SettingError, Settings
from napari_microwave.settings.computer import ComputerSettings
from napari_microwave.settings.data import DataSettings
from napari_microwave.settings.model import PATHS, parse_toml
from napari_microwave.settings.phantom import PhantomSettings

_OWN_OPTIONS = ("noise", "omega", "seed")
_TEXT_SETTINGS = (*PATHS, "variable", "scheduler")  # a name such as 2024 stays a name
LIQUID = ("background_permittivity", "background_conductivity", "background_relaxation")
# They are spent once a scan is written. Touchstone holds no σ, so that cannot be known.
_OF_THE_SIMULATION = {
    *PhantomSettings.model_fields, *ComputerSettings.model_fields, "weights", "tissues",
    *DataSettings.model_fields.keys() - {"calibrate", "band_ghz", "ports_off"}, "conductivity",
}  # fmt: skip


def command_line(phantom: str, settings: Settings, out: str | Path = "out") -> str:
    """The command that repeats a run, quoted for a POSIX shell."""
    words = ["napari-microwave", "run", _not_an_option(phantom), "--preset", settings.preset]
    for key, value in settings.differences().items():
        if key in _OWN_OPTIONS:
            words += [f"--{key}", as_toml(value)]
        elif key == "scanner":
            words += ["--scanner", _not_an_option(value)]
        elif not (settings.scanner and key in LIQUID):
            words += ["--set", f"{key}={as_toml(value)}"]
    return shlex.join([*words, "--out", _not_an_option(str(out))])


def scan_command(scan: Path, settings: Settings, out: str | Path = "out") -> str:
    """The command that reconstructs a simulated Touchstone scan, with its companions beside it."""
    words = ["napari-microwave", "reconstruct", _not_an_option(str(scan))]
    flat = settings.sources == "ring"
    words += ["--preset", "ring"] if flat else []
    words += ["--scanner", _not_an_option(settings.scanner)] if settings.scanner else []
    default = Settings.from_preset("ring" if flat else "scanner")
    given = settings.differences().keys() - _OF_THE_SIMULATION | {"frequency_ghz", "dispersion"}
    for key, value in settings.model_dump(exclude={*LIQUID} if settings.scanner else None).items():
        if key in LIQUID and value is not None or key in given and value != getattr(default, key):
            words += ["--set", f"{key}={as_toml(value).strip('[]')}"]  # brackets would need quotes
    return shlex.join([*words, "--out", _not_an_option(str(out))])


def assigned(settings: Settings, assignments: Iterable[str]) -> Settings:
    """`settings` after each KEY=VALUE. A value is TOML, a list without brackets, or bare words."""
    changes: dict[str, Any] = {}
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not (key and equals):
            raise InputError(f"--set {assignment}: write it as KEY=VALUE, such as noise=0.03.")
        key, dot, entry = key.partition(".")
        value = _value(text)
        if key in _TEXT_SETTINGS and not isinstance(value, str | None):
            value = text
        if dot:
            if key != "tissues":
                raise SettingError(f"{key}.{entry}", "only `tissues` has entries. Drop the dot.")
            earlier = changes.get(key, settings.tissues)
            value = {**(earlier if isinstance(earlier, dict) else {}), entry: value}
        changes[key] = value
    if "preset" in changes:
        raise SettingError("preset", "it gives the other settings. Choose it with --preset.")
    return settings.changed(**changes)


def _value(text: str) -> Any:
    if not text:
        return None
    for written in (text, f"[{text}]"):
        try:
            parsed = parse_toml(f"value = {written}")
        except InputError:
            continue
        if len(parsed) == 1 and "#" not in text or text[0] in "\"'":
            return parsed["value"]
    # Brackets round bare words, as in [+z/y, -z/x], only say that they are a list.
    if text.startswith("[") and text.endswith("]"):
        return [word.strip() for word in text[1:-1].split(",")]
    return text


def as_toml(value: Any) -> str:
    """On one line, which tomli-w does not offer."""
    if isinstance(value, dict):
        return "{" + ",".join(f"{key}={as_toml(entry)}" for key, entry in value.items()) + "}"
    # For numbers, lists and text JSON is TOML too, but for the one control character it lets by.
    text = json.dumps(value, ensure_ascii=False, separators=(",", ":"))
    return "" if value is None else text.replace("\x7f", "\\u007f")


def _not_an_option(path: str) -> str:
    return f"./{path}" if path.startswith("-") else path
