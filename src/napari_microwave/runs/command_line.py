"""Settings as command-line arguments, and back."""

import shlex
from pathlib import Path

from napari_microwave.runs.choices import LIQUID, as_toml
from napari_microwave.settings import Settings
from napari_microwave.settings.model import ComputerSettings, DataSettings, PhantomSettings

# They are spent once a scan is written. Touchstone holds no σ, so that cannot be known.
_OF_THE_SIMULATION = {
    *PhantomSettings.model_fields, *ComputerSettings.model_fields, "weights", "tissues",
    *DataSettings.model_fields.keys() - {"calibrate", "band_ghz", "ports_off"}, "conductivity",
}  # fmt: skip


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


def _not_an_option(path: str) -> str:
    return f"./{path}" if path.startswith("-") else path
