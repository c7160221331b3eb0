"""The command `figure`."""

from argparse import Namespace
from dataclasses import fields
from pathlib import Path

from napari_microwave.cli.inspection import result_file
from napari_microwave.io.results.figure_options import FigureOptions
from napari_microwave.io.results.figure_panels import save_figure
from napari_microwave.io.results.folders import read_intensity
from napari_microwave.io.results.stored import load_result, load_truth
from napari_microwave.io.results.truths import read_truth


def figure(arguments: Namespace) -> None:
    given = {field.name: getattr(arguments, field.name) for field in fields(FigureOptions)}
    given = {k: tuple(v) if isinstance(v, list) else v for k, v in given.items() if v is not None}
    if (radar := read_intensity(Path(arguments.file).expanduser())) is not None:
        save_figure(arguments.out, radar, FigureOptions(**given), overwrite=arguments.overwrite)
    else:
        path = result_file(arguments.file)
        result, truth = load_result(path), load_truth(path)
        if truth is not None:  # a phantom lies along its array's axes, as in the window
            given.setdefault("origin_mm", (0.0, 0.0, 0.0))
        save_figure(
            arguments.out, result, FigureOptions(**given), overwrite=arguments.overwrite,
            truth=read_truth(arguments.truth, result) if arguments.truth else truth,
            second=load_result(result_file(arguments.second)) if arguments.second else None,
        )  # fmt: skip
    print(f"Wrote {arguments.out}")
