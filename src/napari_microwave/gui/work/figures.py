"""A figure of what the window shows, and the command that draws it again."""

import shlex
from dataclasses import dataclass
from pathlib import Path

from napari_microwave.analysis.radar import RadarImage
from napari_microwave.gui.work.kept_runs import KeptRun
from napari_microwave.io.figures import FigureOptions


@dataclass(frozen=True, eq=False)
class ShownFigure:
    subject: KeptRun | RadarImage
    options: FigureOptions
    second: KeptRun | None = None

    def save(self, path: str | Path) -> None:
        from napari_microwave.io.figures import save_figure

        run = self.subject
        if isinstance(run, RadarImage):
            save_figure(path, (run.intensity, run.voxels), self.options, overwrite=True)
        else:
            truth, second = run.known or run.truth, self.second.result if self.second else None
            save_figure(path, run.result, self.options, truth=truth, second=second, overwrite=True)

    def command(self, path: str | Path) -> str:
        """What no file holds yet stands as a word in capitals."""
        run = self.subject
        words = ["BEAMFORMED" if isinstance(run, RadarImage) else str(run.file or "RESULT")]
        if isinstance(run, KeptRun) and run.known_file:
            words += ["--truth", run.known_file]
        if self.second is not None:
            words += ["--second", str(self.second.file or "SECOND")]
        words += [*self.options.arguments(), "--out", str(path)]
        return shlex.join(["napari-microwave", "figure", *words])
