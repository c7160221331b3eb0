"""Which of the settings that a user gave have no effect. No list says so: it is found by trial.

A setting counts if the input comes out otherwise with another value, or if the simulation or the
inversion reads it.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Literal, TypeVar, get_args, get_origin

from pydantic import PrivateAttr

from napari_microwave.errors import InputError
from napari_microwave.inversion.iterates import Result
from napari_microwave.inversion.stages import iteration_limit
from napari_microwave.model.medium import Medium, place
from napari_microwave.model.phantoms.phantom import Phantom
from napari_microwave.runs.command_line import as_toml
from napari_microwave.runs.digests import digest
from napari_microwave.runs.record import COMPUTER_SETTINGS
from napari_microwave.settings import Settings

Input = TypeVar("Input")

_KEYS = frozenset(Settings.model_fields)


class _Watched(Settings):
    """Notes each key that is read, here or in a changed copy that still has the same value."""

    _read: set[str] = PrivateAttr()
    _replaced: frozenset[str] = PrivateAttr()

    @classmethod
    def of(cls, settings: Settings, read: set[str], replaced: Iterable[str] = ()) -> "_Watched":
        watched = cls.model_construct(**vars(settings))
        watched._read, watched._replaced = read, frozenset(replaced)
        return watched

    def __getattribute__(self, name: str) -> Any:
        if name in _KEYS and name not in self._replaced:
            self._read.add(name)
        return super().__getattribute__(name)

    def changed(self, **changes: Any) -> Settings:
        changed = super().changed(**changes)
        replaced = {key for key in changes if vars(changed)[key] != vars(self)[key]}
        return _Watched.of(changed, self._read, self._replaced | replaced)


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
        """`make(settings)`. It is made again for each given setting that it reads."""
        read: set[str] = set()
        made = make(_Watched.of(self._settings, read))
        keys = read & self._given.keys() - self.used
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
        return phantom, self.input(partial(place, phantom))

    def watching(self, settings: Settings) -> Settings:
        """A copy, for the simulation and the inversion."""
        return _Watched.of(settings, self.used)

    def added_to(self, result: Result) -> Result:
        """A complete result, with a warning for each idle setting that its notes do not name."""
        settings, others = result.settings, " ".join(result.notes)
        watched = self.watching(settings)
        for level in range(settings.deepest_level + 1):
            iteration_limit(level, watched)  # a limit that was never reached has held too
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
        return [
            self._unused(key) for key in self._given if key in idle and f"`{key}`" not in others
        ]

    def unread_warnings(self) -> list[str]:
        """After work that is all done with `watching`, such as a radar image."""
        return [self._unused(key) for key in self._given if key not in self.used]

    def _unused(self, key: str) -> str:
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
