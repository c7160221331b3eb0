"""Forwards until `_HOMES` names the new place."""

from napari_microwave.runs.analyses import beamform  # noqa: F401
