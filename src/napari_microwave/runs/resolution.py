"""Forwards until `_HOMES` names the new place."""

from napari_microwave.runs.analyses import point_spread, scan_difference  # noqa: F401
