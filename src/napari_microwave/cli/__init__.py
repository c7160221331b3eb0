"""The command line: its commands and options, and how a failure becomes an exit status.

Nothing heavy is imported before the arguments are read. Each command is then carried out by the
function of its name: in `imaging` if it needs a solver, and else in `inspection` or `common`.
"""

import atexit
import errno
import gc
import io
import os
import sys
from argparse import ArgumentParser, Namespace, RawDescriptionHelpFormatter
from collections.abc import Sequence
from importlib import import_module
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NoReturn

from napari_microwave.errors import Cancelled, InputError

BAD_INPUT, INTERRUPTED = 2, 130

_EXAMPLES = """examples:
  napari-microwave                  open napari with the sample and the widget
  napari-microwave run sample:breast --out out
  napari-microwave run breast.npz --preset tissue --noise 0.05 --set sampling_mm=3 --out out
  napari-microwave run sample:breast --scanner sample:bath --out out
  napari-microwave reconstruct scan.s40p --empty empty.s40p --scanner scanner.toml --out out
  napari-microwave reconstruct scan.s40p --empty empty.s40p --antennas antennas.csv \\
      --set background_permittivity=10 --set background_conductivity=0.15 --out out
"""
_PHANTOM = "a file, a UWCEM folder, or sample:NAME (such as sample:breast)"
_SCAN = "S-parameters in a file, folder or zip; gprMax's outputs; a Fresnel, MERIT or .h5 file"
_RESULT = "a result.h5, or the folder of a run"
_RESUMES = "Repeat the command to resume an unfinished run."

# Arguments are written as a user types them, each with its meaning. A word with a colon is a
# heading of --help, for the options after it.
_OVERWRITE = {"--overwrite": "replace earlier results there"}
_FOLDER = {"--out DIR": "the folder for the volumes, summary and pictures", **_OVERWRITE}
_DATA_FILE = {"--out FILE": "a .h5 file; or Touchstone, as scan.s40p for 40 antennas", **_OVERWRITE}
_JSON = {"--json": "print JSON"}
_TRUTH = {"--truth FILE": "a volume of ε, a phantom, or solids in TOML (default: the run's own)"}
_OF_THE_TRUTH = {"--set KEY=VALUE": "a setting that the truth needs: labels, voxel_mm or variable"}
_SCANNER = {"--scanner FILE": "antennas, tank and liquid: TOML, or a sample such as sample:bath"}
_ARRAY = _SCANNER | {"--antennas TABLE": "an array of your own; the default preset is then scanner"}
_SCAN_HEADING = {"scan:": "Files that are not named are sought beside it."}
_CALIBRATION = {
    "--empty SCAN": "the empty scan: the scanner with only the liquid",
    "--known SCAN": "the scan of a known object, which also calibrates",
    "--known-object FILE": "TOML: the solids of that object",
}
_REFERENCE = {"--empty --reference SCAN": "the scan to subtract: empty, earlier, or turned"}
_SET_UP = _SCANNER | {
    "--antennas TABLE": "CSV or .xlsx: port, x_mm, y_mm, z_mm, dx, dy, dz",
    "--liquid TABLE": "a dielectric probe's table: frequency, e', e''",
    "--polarisation {TM,TE}": "where a 2D file does not say",
}
_SETTINGS = {
    "settings:": "Each option overrides those above it.",
    "--preset NAME": "paper, multiview, tissue, scanner or ring",
    "--settings FILE.toml": "such as the settings.toml of an earlier run",
    "--weights-table FILE": "ε and σ by tissue, as CSV or TOML",
    "--noise 0.1": "δ, as a share of the peak: 0.1 is 10 %%",
    "--omega 40": "ω of the pulse, in scaled units",
    "--seed N": "seeds the noise",
    "--scheduler ADDRESS": "spread the views over dask workers",
    "--set KEY=VALUE": "any setting; `napari-microwave settings` lists them",
}
_OF_A_SCAN = _SCAN_HEADING | _CALIBRATION | _SET_UP | _SETTINGS

_PURPOSES = {
    "run": f"Simulate, reconstruct and score a phantom. {_RESUMES}",
    "simulate": "Write the noisy measurements of a phantom.",
    "s-parameters": "Write the empty scanner's S-matrix, with no cable, gain or noise.",
    "reconstruct": "Reconstruct from measurements. Without --preset or --settings it starts from "
    f"the settings that `simulate` stored, or else from those that suit the file. {_RESUMES}",
    "beamform": "Show where something scatters, in a second or two. It needs no model of the "
    "antennas, and gives an intensity, not a permittivity.",
    "difference": "Show what changed between two scans or images. Of two scans, the earlier is "
    "imaged into DIR/earlier and their difference is fitted. A scan beside a result is imaged with "
    "that result's settings, and the two are subtracted.",
    "study": "Sweep phantoms, noise, ω, seeds and settings. Finished cases are skipped.",
    "training-set": "Simulate many scans in one scanner, each with its truth. The preset is ring, "
    "or scanner with --scanner or --antennas. --seed decides the breasts and the noise. Repeat the "
    "command to resume, or with a higher count to add scans.",
    "export": "Write a result in another format.",
    "figure": "Draw chosen panels at a journal's width.",
    "score": "Score an image against the truth.",
    "info": "Describe a phantom uncropped, or check a scan.",
    "settings": "List every setting, with its presets.",
}
_ARGUMENTS = {
    "run": {"PHANTOM": _PHANTOM} | _FOLDER | _ARRAY | _SETTINGS,
    "simulate": {"PHANTOM": _PHANTOM} | _DATA_FILE | _ARRAY | _SETTINGS,
    "s-parameters": {
        "SCANNER": "TOML, sample:bath, sample:chamber or sample:printed",
        "--out FILE": "Touchstone, as model.s24p for 24 antennas",
        **_OVERWRITE,
        "--band-ghz LOW HIGH": "default: 0.5 2.5",
        "--count N": "of frequencies, at equal steps (default: 101)",
        "--set KEY=VALUE": "sampling_mm, threads, memory_gb or scheduler",
    },
    "reconstruct": {"SCAN": _SCAN} | _FOLDER | _OF_A_SCAN,
    "beamform": {"SCAN": _SCAN} | _FOLDER | _SCAN_HEADING | _REFERENCE | _SET_UP | _SETTINGS,
    "difference": {"LATER": f"{_RESULT}; or a scan", "EARLIER": "the same"} | _FOLDER | _OF_A_SCAN,
    "study": {
        "STUDY.toml": "what to sweep",
        "--out DIR": "the folder for study.csv, study.png and every run",
        **_OVERWRITE,
        "--scheduler ADDRESS": "spread the cases over dask workers",
    },
    "training-set": {
        "--count N": "1 to 100,000 (default: one for each phantom)",
        "--out DIR": "the folder, which gets a folder for each scan",
        "--phantoms DIR": "a folder of phantoms, in place of synthetic breasts",
        "--box-mm MM MM MM": "room for a breast, depth first (default: 80 110 110)",
        **_ARRAY | _SETTINGS,
    },
    "export": {
        "RESULT": _RESULT,
        "--out FILE": ".nii, .nii.gz, .mha, .vtu, .xdmf, .csv, .png, .pdf or .svg",
        **_OVERWRITE,
        "--quantity NAME": "permittivity (default), conductivity, permittivity_sd, conductivity_sd",
    },
    "figure": {
        "RESULT": f"{_RESULT}, or of `beamform`",
        "--out FILE": ".pdf, .svg or .png",
        **_OVERWRITE,
        "--panels PANEL": "truth, image, second, difference, error-bar, mesh, profile or data",
        "--quantity NAME": "permittivity (default) or conductivity",
        "--axes zxy": "across the slice, down the page, and to the right",
        "--slice-mm MM": "default: through the strongest contrast",
        "--colormap NAME": "one of Matplotlib's, or a row of colours",
        "--limits LOW HIGH": "of the colour scale",
        "--width-mm MM": "85 for one column; 175, the default, for two",
        "--line-mm X Y Z X Y Z": "a profile's start and end",
        "--iterate N": "counted from 0 (default: the last)",
        "--channel N N": "two ports, or receiver and component",
        **_TRUTH,
        "--second RESULT": "another run",
        "--name TITLE": "the image's title; again for the second's",
        "--origin-mm X Y Z": "the place of the first voxel",
        "--array-axes xyz": "what the axes of the image's array are called",
    },
    "score": {"RESULT": _RESULT} | _TRUTH | _JSON | _OF_THE_TRUTH,
    "info": {"PHANTOM|SCAN": f"{_PHANTOM}; or {_SCAN}"} | _JSON | _OF_A_SCAN,
    "settings": {"--toml PRESET": "print a preset as a file for --settings instead"},
}
_SOLVING = "run", "simulate", "s-parameters", "reconstruct", "study", "training-set"
_MODULES = dict.fromkeys(_SOLVING, "imaging") | {"settings": "common"}
# What argparse must know beyond that. The figure maker parses its own numbers.
_FORMS: dict[str, dict[str, Any]] = {
    **dict.fromkeys(("--noise", "--omega", "--box-mm", "--band-ghz"), {"type": float}),
    **dict.fromkeys(("--seed", "--count"), {"type": int}),
    **dict.fromkeys(("--panels", "--colormap"), {"nargs": "+"}),
    "--out": {"required": True, "type": lambda text: Path(text).expanduser()},
    "--set": {"action": "append", "default": []},
    "--name": {"action": "append", "dest": "names"},
    "--quantity": {"default": "permittivity"},
    "--polarisation": {"type": str.upper, "choices": ("TM", "TE")},
    "EARLIER": {"dest": "earlier"},
}


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(BAD_INPUT, f"napari-microwave: error: {message}. See `{self.prog} --help`.\n")


def parser() -> ArgumentParser:
    """The parser of all commands. It calls each one's first argument `source`."""
    main = _Parser(
        prog="napari-microwave",
        description="Quantitative microwave breast imaging. Only the bare command needs a display.",
        epilog=_EXAMPLES,
        formatter_class=RawDescriptionHelpFormatter,
    )
    main.add_argument("--run", action="store_true", help="start reconstructing as napari opens")
    main.add_argument("--version", action="version", version=version("napari-microwave"))
    commands = main.add_subparsers(title="commands", metavar="COMMAND", dest="command")
    for name, purpose in _PURPOSES.items():
        command = commands.add_parser(name, help=purpose.split(".")[0], description=purpose)
        group: Any = command
        for usage, meaning in _ARGUMENTS[name].items():
            if usage.endswith(":"):
                group = command.add_argument_group(usage[:-1], meaning)
                continue
            words = usage.split()
            flags = [word for word in words if word.startswith("--")]
            values = words[len(flags) :]
            form: Any = {"metavar": values[0]} if values else {"action": "store_true"}
            form |= {"metavar": tuple(values), "nargs": len(values)} if values[1:] else {}
            form |= {} if flags else {"dest": "source"}
            group.add_argument(*flags, help=meaning, **form | _FORMS.get(words[0], {}))
    return main


def main(argv: Sequence[str] | None = None) -> int:
    """Carries out a command, and returns its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # not every console has ε and ω
    arguments = parser().parse_args(argv)
    try:
        _handler(arguments.command)(arguments)
        sys.stdout.flush()
    except InputError as error:
        return _fail(f"error: {error}")
    except MemoryError:
        return _fail("error: memory ran out. Raise `sampling_mm`, or lower `threads`.")
    except (Cancelled, KeyboardInterrupt) as stop:
        return _fail(f"interrupted. {stop}".strip(), INTERRUPTED)
    except OSError as error:
        if error.errno not in (errno.EPIPE, errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        # What is printed has nowhere to go, and Python would complain once more on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if error.errno == errno.EPIPE:  # the reader, such as `head`, has had enough
            return 1
        return _fail(f"error: the output cannot be written ({error.strerror}).")
    return 0


def _handler(command: str | None) -> Any:
    """The function that carries out a command."""
    if command is None:
        return _open_window
    module = _MODULES.get(command, "inspection")
    # Python would search all that is imported for garbage, again and again and at the exit.
    atexit.register(gc.freeze)
    gc.disable()
    try:
        return getattr(import_module(f"{__name__}.{module}"), command.replace("-", "_"))
    finally:
        gc.enable()


def _fail(message: str, status: int = BAD_INPUT) -> int:
    print(f"napari-microwave: {message}", file=sys.stderr)
    return status


def _open_window(arguments: Namespace) -> None:
    """The bare command. Qt would abort the process if it lacked a display."""
    instead = "`napari-microwave run sample:breast --out out` needs no window."
    display = any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM")))
    if sys.platform == "linux" and not display:
        raise InputError(f"there is no display to open napari on. {instead}")
    if not any(map(find_spec, ("PyQt6", "PySide6", "PyQt5"))):
        raise InputError(f"napari needs a Qt binding. Install `napari-microwave[pyqt6]`. {instead}")
    from napari_microwave.gui.launch import launch

    launch(run=arguments.run)
