"""What is kept of a reconstruction."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

from napari_microwave.inversion.iterates import Iterate
from napari_microwave.settings import Settings


@dataclass(frozen=True, eq=False)
class Result:
    """The iterates of one run, complete or not. Only the last one keeps its traces."""

    settings: Settings
    iterates: tuple[Iterate, ...] = ()
    notes: tuple[str, ...] = ()  # warnings on the input and the settings

    def __repr__(self) -> str:
        if not self.iterates:
            return "<Result with no iterates>"
        final, image = self.final, self.final.permittivity()
        verdict = {True: "explained", False: "not explained", None: "not judged"}[self.explained]
        return (
            f"<Result of {len(self.iterates)} iterates in {final.seconds:.0f} s, with the preset "
            f"{self.settings.preset!r}\n  ε from {image.min():.3g} to {image.max():.3g} on voxels "
            f"of the shape {image.shape}\n  stopped: {final.stopped or 'not yet'}\n"
            f"  data: {verdict}\n  warnings: {len(self.warnings)}>"
        )

    @classmethod
    def collect(cls, iterates: Iterable[Iterate], settings: Settings) -> "Result":
        """Runs through the iterates, such as those of `reconstruct`, and keeps them."""
        return reduce(cls.extended, iterates, cls(settings))

    def extended(self, iterate: Iterate) -> "Result":
        """The result with one more iterate."""
        former = [replace(last, traces=None, spectra=None) for last in self.iterates[-1:]]
        return replace(self, iterates=(*self.iterates[:-1], *former, iterate))

    def plot(self, truth: Any = None, **options: Any) -> Any:
        """A matplotlib Figure of the last image, beside the `truth` if one is given.

        It is the overview of a run's folder. Any option of the command `figure`, as a keyword,
        gives that command's panels instead.
        """
        from napari_microwave.io.figures import plot

        return plot(self, truth, **options)

    @property
    def final(self) -> Iterate:
        """The last iterate."""
        return self.iterates[-1]

    @property
    def explained(self) -> bool | None:
        """Whether the image accounts for the data. None for a run that was never judged."""
        verdict = self.final.verdict if self.iterates else None
        return None if verdict is None else verdict.explained

    @property
    def warnings(self) -> list[str]:
        """Sentences for the user. Those that say why the data are not explained come first."""
        verdict = self.final.verdict if self.iterates else None
        return list(dict.fromkeys([*(verdict.warnings if verdict else ()), *self.notes]))
