"""The commands and their options. Each names its handler as "module.function" in this package."""

from argparse import ArgumentParser, RawDescriptionHelpFormatter
from importlib.metadata import version
from typing import Any, NoReturn

_PHANTOM = "a file, a UWCEM folder, or sample:NAME (such as sample:breast)"
_SCAN = "S-parameters in a file, folder or zip; gprMax's outputs; a Fresnel, MERIT or .h5 file"
_SCANNER = "the antennas, tank and liquid: a TOML file, sample:bath or sample:chamber"
_RESULT = "a result.h5, or the folder of a run"
_TRUTH = "a volume of ε, a phantom, or solids in TOML (default: the run's own truth)"
# Every command has these, as None where it does not offer them.
_SETTING_OPTIONS = (
    "preset", "settings", "weights_table", "noise", "omega", "seed", "scheduler", "antenna_table",
    "polarisation", "scanner",
)  # fmt: skip
_EXAMPLES = """examples:
  napari-microwave                  open napari with the sample and the widget
  napari-microwave run sample:breast --out out
  napari-microwave run breast.npz --preset tissue --noise 0.05 --set sampling_mm=3 --out out
  napari-microwave run sample:breast --scanner sample:bath --out out
  napari-microwave reconstruct scan.s40p --empty empty.s40p --scanner scanner.toml --out out
  napari-microwave reconstruct scan.s40p --empty empty.s40p --antennas antennas.csv \\
      --set background_permittivity=10 --set background_conductivity=0.15 --out out
"""


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"napari-microwave: error: {message}. See `{self.prog} --help`.\n")


def parser() -> ArgumentParser:
    main = _Parser(
        prog="napari-microwave",
        description="Quantitative microwave breast imaging. Only the bare command needs a display.",
        epilog=_EXAMPLES,
        formatter_class=RawDescriptionHelpFormatter,
    )
    main.add_argument("--run", action="store_true", help="start reconstructing as napari opens")
    main.add_argument("--version", action="version", version=version("napari-microwave"))
    main.set_defaults(handler="window.open_window")
    commands = main.add_subparsers(title="commands", metavar="COMMAND")

    def command(name: str, handler: str, purpose: str, more: str = "") -> ArgumentParser:
        description = f"{purpose[0].upper()}{purpose[1:]}. {more}"
        sub = commands.add_parser(name, help=purpose, description=description)
        sub.set_defaults(handler=handler, **dict.fromkeys(_SETTING_OPTIONS))
        return sub

    resumes = "Repeat the command to resume an unfinished run."
    run = command("run", "imaging.run", "simulate, reconstruct and score a phantom", resumes)
    run.add_argument("phantom", metavar="PHANTOM", help=_PHANTOM)
    _add_output(run, "DIR", "the folder for the volumes, scores and pictures")
    _add_array(run)
    _add_settings(run)

    simulate = command("simulate", "imaging.simulate", "write the noisy measurements of a phantom")
    simulate.add_argument("phantom", metavar="PHANTOM", help=_PHANTOM)
    _add_output(simulate, "FILE", "a .h5 file; or Touchstone, such as scan.s40p for 40 antennas")
    _add_array(simulate)
    _add_settings(simulate)

    reconstruct = command(
        "reconstruct", "imaging.reconstruct", "reconstruct from measurements",
        "Without --preset or --settings it starts from the settings that `simulate` stored, or "
        f"else from those that suit the file. {resumes}",
    )  # fmt: skip
    reconstruct.add_argument("file", metavar="SCAN", help=_SCAN)
    _add_companions(reconstruct)
    _add_output(reconstruct, "DIR", "the folder for the volumes, summary and pictures")
    _add_settings(reconstruct)

    beamform = command(
        "beamform", "radar.beamform", "show where something scatters, in a second or two",
        "It needs no model of the antennas, and gives an intensity, not a permittivity.",
    )  # fmt: skip
    beamform.add_argument("file", metavar="SCAN", help=_SCAN)
    _add_companions(beamform, radar=True)
    _add_output(beamform, "DIR", "the folder for the volume, summary and picture")
    _add_settings(beamform)

    difference = command(
        "difference", "difference.difference", "show what changed between two scans or images",
        "Of two scans, the earlier is imaged into DIR/earlier and their difference is fitted. A "
        "scan beside a result is imaged with that result's settings, and the two are subtracted.",
    )  # fmt: skip
    difference.add_argument("later", metavar="LATER", help=f"{_RESULT}; or a scan")
    difference.add_argument("earlier", metavar="EARLIER", help="the same, to be subtracted")
    _add_output(difference, "DIR", "the folder for the volumes, summary and picture")
    _add_companions(difference)
    _add_settings(difference)

    study = command(
        "study", "study.study", "sweep phantoms, noise, ω, seeds and settings",
        "Finished cases are skipped.",
    )  # fmt: skip
    study.add_argument("file", metavar="STUDY.toml", help="what to sweep")
    _add_output(study, "DIR", "the folder for study.csv, study.png and every run")
    study.add_argument("--scheduler", metavar="ADDRESS", help="spread the cases over dask workers")

    training = command(
        "training-set", "training.make", "simulate many scans in one scanner, each with its truth",
        "The preset is ring, or scanner with --scanner or --antennas. --seed decides the breasts "
        "and the noise. Repeat the command to resume, or with a higher count to add scans.",
    )  # fmt: skip
    add = training.add_argument
    add("--count", type=int, metavar="N", help="1 to 100,000 (default: one for each phantom)")
    add("--out", metavar="DIR", required=True, help="the folder, which gets a folder for each scan")
    add("--phantoms", metavar="DIR", help="a folder of phantoms, in place of synthetic breasts")
    add("--box-mm", type=float, nargs=3, metavar="MM",
        help="room for a breast, depth first (default: 80 110 110)")  # fmt: skip
    _add_array(training)
    _add_settings(training)

    export = command("export", "inspection.export", "write a result in another format")
    export.add_argument("file", metavar="RESULT", help=_RESULT)
    _add_output(export, "FILE", ".nii, .nii.gz, .mha, .vtu, .xdmf, .csv, .png, .pdf or .svg")
    export.add_argument(
        "--quantity",
        choices=("permittivity", "conductivity", "permittivity_sd", "conductivity_sd"),
        default="permittivity",
        help="what a volume holds (default: permittivity)",
    )

    figure = command("figure", "figure.figure", "draw chosen panels at a journal's width")
    figure.add_argument("file", metavar="RESULT", help=f"{_RESULT}, or of `beamform`")
    _add_output(figure, "FILE", ".pdf, .svg or .png")
    _add_figure(figure)

    score = command("score", "inspection.score", "score an image against the truth")
    score.add_argument("file", metavar="RESULT", help=_RESULT)
    score.add_argument("--truth", metavar="FILE", help=_TRUTH)
    score.add_argument("--json", action="store_true", help="print JSON")
    _add_assignments(score, "a setting that the truth needs: labels, voxel_mm or variable")

    info = command("info", "inspection.info", "describe a phantom uncropped, or check a scan")
    info.add_argument("phantom", metavar="PHANTOM|SCAN", help=f"{_PHANTOM}; or {_SCAN}")
    _add_companions(info)
    info.add_argument("--json", action="store_true", help="print JSON")
    _add_settings(info)

    settings = command("settings", "inspection.settings", "list every setting, with its presets")
    settings.add_argument(
        "--toml", metavar="PRESET", help="print a preset as a file for --settings instead"
    )
    return main


def _add_output(command: ArgumentParser, metavar: str, purpose: str) -> None:
    command.add_argument("--out", metavar=metavar, required=True, help=purpose)
    command.add_argument("--overwrite", action="store_true", help="replace earlier results there")


def _add_figure(command: ArgumentParser) -> None:
    add = command.add_argument
    panels = "truth, image, second, difference, error-bar, mesh, profile or data"
    add("--panels", nargs="+", metavar="PANEL", help=panels)
    add("--quantity", choices=("permittivity", "conductivity"), help="default: permittivity")
    add("--axes", metavar="zxy", help="across the slice, down the page, and to the right")
    add("--slice-mm", type=float, metavar="MM", help="default: through the strongest contrast")
    add("--colormap", nargs="+", metavar="NAME", help="one of Matplotlib's, or a row of colours")
    add("--limits", type=float, nargs=2, metavar=("LOW", "HIGH"), help="of the colour scale")
    add("--width-mm", type=float, metavar="MM", help="85 for one column; 175, the default, for two")
    add("--line-mm", type=float, nargs=6, metavar="MM", help="x y z of a profile's start and end")
    add("--iterate", type=int, metavar="N", help="counted from 0 (default: the last)")
    add("--channel", type=int, nargs=2, metavar="N", help="two ports, or receiver and component")
    add("--truth", metavar="FILE", help=_TRUTH)
    add("--second", metavar="RESULT", help="another run")
    add("--name", action="append", dest="names", help="the image's title; again for the second's")
    add("--origin-mm", type=float, nargs=3, metavar="MM", help="x y z of the first voxel")
    add("--array-axes", metavar="xyz", help="what the axes of the image's array are called")


def _add_array(command: ArgumentParser) -> None:
    command.add_argument("--scanner", metavar="FILE", help=_SCANNER)
    command.add_argument(
        "--antennas", metavar="TABLE", dest="antenna_table",
        help="an array of your own; the preset is then scanner by default",
    )  # fmt: skip


def _add_companions(command: ArgumentParser, radar: bool = False) -> None:
    add = command.add_argument_group(
        "scan", "Files that are not named are sought beside it."
    ).add_argument
    if radar:
        purpose = "the scan to subtract: the empty scan, an earlier one, or the object turned"
        add("--empty", "--reference", metavar="SCAN", help=purpose)
    else:
        add("--empty", metavar="SCAN", help="the empty scan: the scanner with only the liquid")
        add("--known", metavar="SCAN", help="the scan of a known object, which also calibrates")
        add("--known-object", metavar="FILE", help="TOML: the solids of that object")
    add("--scanner", metavar="FILE", help=_SCANNER)
    add("--antennas", metavar="TABLE", help="CSV or .xlsx: port, x_mm, y_mm, z_mm, dx, dy, dz")
    add("--liquid", metavar="TABLE", help="a dielectric probe's table: frequency, e', e''")
    add("--polarisation", type=str.upper, choices=("TM", "TE"), help="where a 2D file does not say")


def _add_settings(command: ArgumentParser) -> None:
    group = command.add_argument_group("settings", "Each option overrides those above it.")
    add = group.add_argument
    add("--preset", metavar="NAME", help="paper, multiview, tissue, scanner or ring")
    add("--settings", metavar="FILE.toml", help="such as the settings.toml of an earlier run")
    add("--weights-table", metavar="FILE", help="ε and σ by tissue, as CSV or TOML")
    add("--noise", type=float, metavar="0.1", help="δ, as a share of the peak: 0.1 is 10 %%")
    add("--omega", type=float, metavar="40", help="ω of the pulse, in scaled units")
    add("--seed", type=int, metavar="N", help="seeds the noise")
    add("--scheduler", metavar="ADDRESS", help="spread the views over dask workers")
    _add_assignments(group, "any setting; `napari-microwave settings` lists them")


def _add_assignments(options: Any, purpose: str) -> None:
    options.add_argument("--set", metavar="KEY=VALUE", action="append", default=[], help=purpose)
