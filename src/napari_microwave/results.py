"""What is kept of a reconstruction."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from napari_microwave.inversion.iterates import Iterate
from napari_microwave.settings import Settings


@dataclass(frozen=True, eq=False)
class Result:
    """The iterates of one run, complete or not. Only the last one keeps its traces."""

    settings: Settings
    iterates: tuple[Iterate, ...] = ()
    notes: tuple[str, ...] = ()  # warnings on the input and the settings

    @classmethod
    def collect(cls, iterates: Iterable[Iterate], settings: Settings) -> "Result":
        result = cls(settings)
        for iterate in iterates:
            result = result.extended(iterate)
        return result

    def extended(self, iterate: Iterate) -> "Result":
        former = [replace(last, traces=None, spectra=None) for last in self.iterates[-1:]]
        return replace(self, iterates=(*self.iterates[:-1], *former, iterate))

    @property
    def final(self) -> Iterate:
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
