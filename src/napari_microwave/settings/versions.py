"""What files of earlier releases mean today."""

from typing import Any

from napari_microwave.errors import InputError

# For each setting that the first release lacked, the value that does what was done before it came.
# These never change, whatever becomes of the defaults and the presets.
BEFORE_IT_EXISTED: dict[str, Any] = {
    "slice_axis": "z",
    "slice_index": None,
    "background_conductivity": 0.0,
    "background_relaxation": None,
    "dispersion": "none",
    "walls": None,
    "sources": "plane_waves",
    "antenna_count": 40,
    "antenna_table": None,
    "polarisation": None,
    "band_ghz": None,
    "ports_off": (),
    "bounds": "relative",
    "start_image": None,
    "outline": None,
}


def readable_version(found: object, newest: int) -> int:
    """The `format_version` of a file, of whatever kind. Only a newer one is refused."""
    if isinstance(found, bool) or not isinstance(found, int | float) or found < 1 or found % 1:
        raise InputError(f"its `format_version` is {str(found)[:40]}. Give a whole number, from 1.")
    if found > newest:
        raise InputError(
            f"it is in a newer format: its `format_version` is {found:g}, but this release reads "
            f"up to {newest}. Upgrade napari-microwave."
        )
    return int(found)
