"""Forwards until `_HOMES` names the new place."""

from napari_microwave.io.outputs import export, write_outputs  # noqa: F401
