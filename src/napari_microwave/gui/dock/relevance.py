"""Which settings have no bearing on the open data, and are left out of the form."""

from napari_microwave.runs.choices import OF_A_SCANNER
from napari_microwave.settings import Settings
from napari_microwave.settings.model import PhantomSettings, RadarSettings

_OF_A_SIMULATION = {
    *PhantomSettings.model_fields, "weights", "tissues", "noise", "omega", "seed", "sources",
    "views", "receivers", "receiver_spacing_mm", "antenna_count", "antenna_table",
    "finer_simulation",
} - {"preset"}  # fmt: skip
_OF_PLANE_WAVES = {
    "views", "receivers", "receiver_spacing_mm", "scaling", "walls", "cutoff", "widest_smoothing",
    "refined_narrowing",
}  # fmt: skip
_OF_ANTENNAS = {
    "antenna_count", "antenna_table", "polarisation", "band_ghz", "ports_off", "reach_mm",
    "field_of_view_mm", "edge_refinements",
}  # fmt: skip


def idle(settings: Settings, measured: bool, scan: bool) -> set[str]:
    """`measured` data come from a file, and a `scan` among them is between antennas."""
    keys = set(_OF_A_SIMULATION) if measured else set()
    keys |= set() if scan else set(RadarSettings.model_fields)
    keys |= _OF_ANTENNAS if settings.sources == "plane_waves" and not scan else _OF_PLANE_WAVES
    keys |= set() if settings.sources == "ring" else {"slice_axis", "slice_index", "polarisation"}
    return keys | (set() if settings.scanner is None or scan else OF_A_SCANNER)
