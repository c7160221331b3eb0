"""Which of the settings that a user gave have no effect.

A setting counts if an object of the simulation or the inversion holds it, or if the input comes out
otherwise with another value.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Literal, TypeVar, get_args, get_origin

from napari_microwave.errors import InputError
from napari_microwave.model.medium import Medium
from napari_microwave.model.phantoms.phantom import Phantom
from napari_microwave.results import Result
from napari_microwave.runs.choices import LIQUID, OF_A_SCANNER, as_toml
from napari_microwave.runs.placing import place
from napari_microwave.runs.record import COMPUTER_SETTINGS, digest
from napari_microwave.settings import Settings, objects
from napari_microwave.settings.model import MediumSettings, PhantomSettings
from napari_microwave.settings.objects import in_scanner
from napari_microwave.survey.measurements import Measurements

Input = TypeVar("Input")

# Those that may shape a phantom, a medium or the scene of a file.
_OF_THE_INPUT = {*PhantomSettings.model_fields, *MediumSettings.model_fields, "sources"}


class Effects:
    """Follows the settings that depart from their preset, and those that are `named`.

    `named` maps a key to the option that gave it. A value that `stated` has too, such as the
    settings that came with the data, is not followed.
    """

    def __init__(
        self,
        settings: Settings,
        named: Mapping[str, str] | None = None,
        stated: Settings | None = None,
    ) -> None:
        self._settings, self._named = settings, named or {}
        keys = {*settings.differences(), *self._named} - {"preset", *COMPUTER_SETTINGS}
        self._given = {
            key: value
            for key, value in settings.model_dump().items()
            if key in keys and (stated is None or getattr(stated, key) != value)
        }
        self.used: set[str] = set()
        self._tried: set[str] = set()  # the input was made with them, and is the same without

    def input(self, make: Callable[[Settings], Input]) -> Input:
        """`make(settings)`. It is made again for each given setting that may have shaped it."""
        made = make(self._settings)
        self.used |= _held(made, self._settings)
        shaping = set(PhantomSettings.model_fields) if isinstance(made, Phantom) else _OF_THE_INPUT
        keys = self._given.keys() & shaping - self.used
        ours = digest(made) if keys else None
        for key in keys:
            try:
                differs = any(digest(make(other)) != ours for other in self._without(key))
            except InputError:
                differs = True
            (self.used if differs else self._tried).add(key)
        return made

    def placed(self, load: Callable[[Settings], Phantom]) -> tuple[Phantom, Medium]:
        phantom = self.input(load)
        medium = self.input(partial(place, phantom))
        return phantom.noting(*medium.notes), medium

    def added_to(self, result: Result) -> Result:
        """A complete result, with a warning for each idle setting that its notes do not name."""
        settings, others = result.settings, " ".join(result.notes)
        found = []
        for key, value in self._given.items():
            if f"`{key}`" in others:
                continue
            if (decided := getattr(settings, key)) != value:
                found.append(
                    self._no_effect(key, f"the data decide it, and say {as_toml(decided)}")
                )
            elif key not in self.used:
                found.append(self._unused(key))
        return replace(result, notes=(*result.notes, *found))

    def input_warnings(self, said: Iterable[str] = ()) -> list[str]:
        """After a simulation alone, whose other settings may yet serve the inversion."""
        others, idle = " ".join(said), self._tried - self.used
        idle |= OF_A_SCANNER - self.used if self._settings.scanner is not None else set()
        return [
            self._unused(key) for key in self._given if key in idle and f"`{key}`" not in others
        ]

    def warnings_beyond(self, options: object) -> list[str]:
        """After work that took nothing but these `options`, such as a radar image."""
        idle = OF_A_SCANNER if self._settings.scanner is not None else set()
        used = self.used | objects.keys_of(options) - idle
        return [self._unused(key) for key in self._given if key not in used]

    def _unused(self, key: str) -> str:
        if self._settings.scanner is not None and key in OF_A_SCANNER:
            return self._no_effect(key, "the scanner gives the antennas and the liquid")
        tried = key in self._tried
        why = "the input is the same without it" if tried else "no part of it uses that setting"
        return self._no_effect(key, why)

    def _no_effect(self, key: str, why: str) -> str:
        option = f" (from {self._named[key]})" if self._named.get(key) else ""
        return f"The setting `{key}`{option} has no effect on this run: {why}."

    def _without(self, key: str) -> Iterator[Settings]:
        """With the preset's value, and any other choice: `auto` may well mean what was given."""
        kind, given = Settings.model_fields[key].annotation, self._given[key]
        values = [getattr(Settings.from_preset(self._settings.preset), key)]
        for part in (kind, *get_args(kind)):
            values += get_args(part) if get_origin(part) is Literal else ()
        if values == [given] and isinstance(given, int | float):
            values += [not given] if isinstance(given, bool) else [given + 1]
        for value in values:
            if value != given:
                yield self._settings.changed(**{key: value})


def _held(source: object, settings: Settings) -> set[str]:
    """The settings that the objects of a run on a medium or on measurements hold."""
    made: list[object] = [objects.materials(settings)]
    if isinstance(source, Medium):
        made += [objects.recording(settings)]
        made += [objects.layout(settings)] if source.scene.scanner is None else []
        are_waves = settings.sources == "plane_waves"
    elif isinstance(source, Measurements):
        are_waves = source.scan is None
    else:
        return set()
    made += [objects.engine_options(are_waves, settings), objects.method(are_waves, settings)]
    made += [] if are_waves else [objects.tolerances(settings)]
    held = objects.keys_of(*made) | {"start_image", "outline"}
    if source.scene.scanner is None:
        return held
    # The settings that a run in a scanner leaves behind state the scanner's own liquid.
    decided = in_scanner(settings, source.scene.scanner)
    return held | {"scanner", *(k for k in LIQUID if getattr(settings, k) == getattr(decided, k))}
