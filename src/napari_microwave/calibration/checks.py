"""Earlier forms, until their last users have moved."""

from importlib import import_module
from typing import Any


def __getattr__(name: str) -> Any:
    if name != "findings":
        raise AttributeError(name)
    return import_module("napari_microwave.analysis.findings").findings
