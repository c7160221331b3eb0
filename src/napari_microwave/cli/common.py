"""What the commands share: settings and scans from options, and progress on the terminal.

The command `settings` is here too, because it needs nothing heavier. The readers of files are
slow to import, so each is loaded where it is used.
"""

import os
import signal
import sys
import textwrap
import time
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from napari_microwave.cli import INTERRUPTED
from napari_microwave.io.files import read_text
from napari_microwave.runs.choices import assigned
from napari_microwave.schema import as_toml, parse_toml
from napari_microwave.settings import Settings
from napari_microwave.settings.presets import PRESETS

if TYPE_CHECKING:
    from napari_microwave.io.scans.loading import MeasurementFile
    from napari_microwave.results import Result


def chosen_settings(arguments: Namespace, default: Settings | None = None) -> Settings:
    """The settings that the options give, each overriding those before it.

    `default` takes the place of a preset, unless an option or the settings file names one.
    """
    from napari_microwave.io.toml_files import load_settings

    preset = arguments.preset
    if "preset" in named_keys(arguments):
        preset = assigned(Settings(), arguments.set).preset
    if default is None and has_own_array(arguments):
        default = Settings.from_preset("scanner")
    settings = Settings.from_preset(preset) if preset is not None else default or Settings()
    if arguments.settings is not None:
        settings, keys = load_settings(arguments.settings, preset), _file_keys(arguments)
        if default and not preset and "preset" not in keys:
            settings = default.changed(**settings.model_dump(include=keys))
    if arguments.weights_table is not None:
        from napari_microwave.io.phantoms.tables import read_weights_table

        table = read_weights_table(arguments.weights_table)
        settings = settings.changed(tissues=settings.tissues | table)
    return assigned(settings.changed(**_own_options(arguments)), arguments.set)


def named_keys(arguments: Namespace) -> set[str]:
    """The settings that the command line itself names."""
    keys = {text.partition("=")[0].partition(".")[0].strip() for text in arguments.set}
    return {*keys, *_own_options(arguments), *["tissues"] * bool(arguments.weights_table)}


def given_keys(arguments: Namespace) -> set[str]:
    """The settings that the user stated, on the command line or in a settings file."""
    return named_keys(arguments) | _file_keys(arguments)


def has_own_array(arguments: Namespace) -> bool:
    """Whether the user gave a simulation its scanner or its antennas."""
    return bool(given_keys(arguments) & {"scanner", "antenna_table"})


def _own_options(arguments: Namespace) -> dict[str, Any]:
    """The settings that have an option of their own. Beside a scan, --antennas is no setting."""
    keys = "noise", "omega", "seed", "scheduler", "polarisation", "scanner"
    values = {key: getattr(arguments, key, None) for key in keys}
    values["antenna_table"] = None if "empty" in arguments else arguments.antennas
    return {key: value for key, value in values.items() if value is not None}


def _file_keys(arguments: Namespace) -> set[str]:
    """The settings that the file of --settings states."""
    from napari_microwave.io.toml_files import load_settings

    if arguments.settings is None:
        return set()
    load_settings(arguments.settings)  # says what is wrong with it
    return parse_toml(read_text(Path(arguments.settings).expanduser())).keys() - {"format_version"}


def settings(arguments: Namespace) -> None:
    """Lists every setting with its values in the presets, or prints one preset as TOML."""
    if arguments.toml is not None:
        say(Settings.from_preset(arguments.toml).to_toml().rstrip())
        return
    presets = {name: Settings.from_preset(name) for name in PRESETS}
    fields = Settings.model_json_schema()["properties"].items()
    for group, members in groupby(fields, lambda member: member[1]["group"]):
        say(group.upper(), "")
        for key, field in members:
            values = {name: as_toml(getattr(presets[name], key)) or "unset" for name in PRESETS}
            default = values["multiview"]
            others = "".join(f"; {name}: {v}" for name, v in values.items() if v != default)
            lines = [field["description"], f"default: {default}{others}"]
            if choices := field.get("enum"):
                lines.append(f"one of: {', '.join(map(str, choices))}")
            say(f"  {key} ({field['unit']})" if field["unit"] else f"  {key}")
            say(*(textwrap.indent(textwrap.fill(line), " " * 6) for line in lines))
        say("")


def open_scan(arguments: Namespace, source: str, like: "Result | None" = None) -> "MeasurementFile":
    """A file of measurements with the settings for it, whose `remarks` tell what was read.

    The scanner and the settings start from those of the result `like`, if there is one.
    """
    from napari_microwave.io.scans.assembly import Companions
    from napari_microwave.io.scans.loading import find_companions, needs_liquid, open_file
    from napari_microwave.simulation.scenes import in_scanner

    stated = given_keys(arguments) | ({"sampling_mm"} if like else set())
    scanner: Any = chosen_settings(arguments).scanner
    if like and not (scanner or arguments.antennas) and needs_liquid(source):
        scanner = like.final.scene.scanner  # its file may be gone, or changed
    keys = "empty", "antennas", "known", "known_object", "liquid"
    paths = {key: getattr(arguments, key, None) for key in keys}
    polarisation = chosen_settings(arguments, like.settings if like else None).polarisation
    given = find_companions(source, Companions(**paths, scanner=scanner, polarisation=polarisation))
    with Bar("Downloading") as bar:
        file, notes = open_file(source, given, bar.download), [*given.found]
    if like and (like.final.spectra is None) == (file.scan is None):
        kept = {"noise", "seed", "omega", "threads", "memory_gb", "scanner"}
        defaults = like.settings.changed(**file.defaults.model_dump(include=kept))
        file = replace(file, defaults=in_scanner(defaults, file.scanner), knows_liquid=True)
        notes.append("The settings start from those of the other image.")
    # For time traces, a settings file stands alone.
    default = None if arguments.settings and file.scan is None else file.defaults
    file = file.using(chosen_settings(arguments, default), stated)
    notes += file.remarks
    if scan := file.scan:
        ghz, antennas = scan.frequencies_ghz, len(np.unique(scan.channels))
        notes.append(
            f"{file.path}: {len(scan.channels):,} channels between {antennas} antennas, at "
            f"{len(ghz):,} frequencies from {ghz[0]:.3g} to {ghz[-1]:.3g} GHz"
        )
        if scan.std is not None:
            notes[-1] += f"; repeated sweeps give a noise of {np.median(scan.std):.2g}"
    return replace(file, remarks=tuple(notes))


def say(*lines: str) -> None:
    """Prints lines at once, so that a log has them before a long computation."""
    for line in lines:
        print(line, flush=True)


def warn(warnings: Iterable[str]) -> None:
    """Prints each warning on a line."""
    say(*(f"Warning: {warning}" for warning in warnings))


def tabulate(numbers: Mapping[str, float | None]) -> None:
    """Prints the named numbers that are defined."""
    say(*(f"  {name:28}{value:.4g}" for name, value in numbers.items() if value is not None))


class Bar(Progress):
    """A progress bar, from the first `show` on. Without a terminal, a line at every tenth."""

    def __init__(self, title: str) -> None:
        detail = TextColumn("{task.description}", markup=False)
        columns = title, BarColumn(20), TaskProgressColumn(), TimeElapsedColumn(), detail
        super().__init__(*columns, console=Console(), refresh_per_second=4)
        self._title, self._tenths, self._task = title, -1, self.add_task("", total=1)

    def __enter__(self) -> "Bar":
        return self

    def __exit__(self, *exception: object) -> None:
        self.live.stop()

    def download(self, received: int, total: int) -> None:
        """Shows the bytes of a download, whose total is 0 if it is unknown."""
        self.show(received / total if total else 0)

    def show(self, share: float, detail: str = "", milestone: object = False) -> None:
        """A `milestone` gets a line of its own in a log."""
        if sys.stdout.isatty():
            self.update(self._task, completed=share, description=detail)
            self.start()
        elif milestone or int(10 * share) > self._tenths:
            self._tenths = int(10 * share)
            say(f"{self._title} {share:4.0%}  {detail}".rstrip())


@contextmanager
def interruptible() -> Iterator[Callable[[], bool]]:
    """Gives a `cancelled` callback for Ctrl-C and SIGTERM. A second signal quits at once."""
    asked: list[float] = []

    def handle(*_: object) -> None:
        # Wrappers such as `timeout` deliver one signal twice, within half a second.
        if asked and time.monotonic() > asked[0] + 0.5:
            # An exception would wait for the solver's threads. Every write is safe against this.
            if sys.stdout.isatty():
                os.write(sys.stdout.fileno(), b"\x1b[?25h\n")  # the bar has hidden the cursor
            os._exit(INTERRUPTED)
        asked.append(time.monotonic())

    former = {number: signal.signal(number, handle) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield lambda: bool(asked)
    finally:
        for number, handler in former.items():
            signal.signal(number, handler)
