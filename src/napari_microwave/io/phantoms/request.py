"""What the user said about a file, and what there is to tell them in return."""

from dataclasses import dataclass, field
from typing import Any

_WHY_UNUSED = {
    "labels": "the file gives permittivity and conductivity, or its own materials",
    "variable": "this kind of file holds one volume",
}


@dataclass
class Request:
    """The settings for reading a phantom. Whatever acts on one must `take` it, so that any
    setting that nothing acted on is known at the end."""

    labels: str | None = None
    voxel_mm: Any = None
    variable: str | None = None
    override_voxel_mm: bool = False
    notes: list[str] = field(default_factory=list)
    _taken: set[str] = field(default_factory=set)

    def take(self, key: str) -> Any:
        self._taken.add(key)
        return getattr(self, key)

    def is_taken(self, key: str) -> bool:
        return key in self._taken

    def all_notes(self) -> list[str]:
        notes = list(self.notes)
        for key, value in vars(self).items():
            given = value is not None and value is not False
            if given and key not in (*self._taken, "notes", "_taken"):
                why = _WHY_UNUSED.get(key, "this file does not need it")
                notes.append(f"The setting `{key}` has no effect: {why}.")
        return notes
