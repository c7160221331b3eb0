"""Earlier forms, until their last users have moved."""

from importlib import import_module
from typing import Any


class ChangeFinder:
    def __init__(self, image: Any, earlier: Any, result: Any) -> None:
        self._given = earlier, image, result

    def difference(self, later: Any) -> Any:
        changes = import_module("napari_microwave.analysis.changes")
        return changes.change_between(later, *self._given)


def __getattr__(name: str) -> Any:
    if name != "findings":
        raise AttributeError(name)
    return import_module("napari_microwave.analysis.findings").findings
