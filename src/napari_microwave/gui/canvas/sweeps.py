"""A scan as it was measured, for a look before it is inverted."""

from dataclasses import dataclass

import numpy as np

from napari_microwave.gui.canvas.data_panels import Mosaic, decibels, matrix_items
from napari_microwave.settings import Settings
from napari_microwave.survey.scan import Scan

_DYNAMIC_RANGE_DB = 60


@dataclass(frozen=True, eq=False)
class Sweep:
    scan: Scan
    ports: np.ndarray  # (channel, transmitter | receiver)
    items: np.ndarray  # (transmitter, receiver): the channel, or −1
    in_band: np.ndarray  # (frequency,)
    mosaic: Mosaic

    @classmethod
    def of(cls, scan: Scan, settings: Settings) -> "Sweep":
        """The matrices hold the RMS over the band. Ports that are off are blank."""
        ports, frequencies = scan.antennas.ports[scan.channels], scan.frequencies_ghz
        low, high = settings.band_ghz or (0, np.inf)
        in_band = (frequencies >= low) & (frequencies <= high)
        in_band |= not in_band.any()
        kinds, items = _kinds(scan, np.s_[in_band]), matrix_items(ports)
        levels = decibels(np.sqrt([np.mean(np.abs(v) ** 2, axis=0) for v in kinds.values()]))
        top = 10 * float(np.ceil(levels.max() / 10))
        levels[:, np.isin(ports, settings.ports_off).any(axis=1)] = np.nan
        images = np.where(items >= 0, levels[:, items], np.nan)[None]
        title = "S-matrix over {:.3g} to {:.3g} GHz".format(*frequencies[in_band][[0, -1]])
        limits = top - _DYNAMIC_RANGE_DB, top
        mosaic = Mosaic(images, title, [""], list(kinds), "|S|, dB", limits, "viridis")
        return cls(scan, ports, items, in_band, mosaic)

    def item_of(self, ports: tuple[int, int]) -> int | None:
        """The channel between two ports, or else the one the other way."""
        found = [np.flatnonzero((self.ports == way).all(axis=1)) for way in (ports, ports[::-1])]
        return next((int(item) for item in np.concatenate(found)), None)

    def kinds(self, item: int) -> dict[str, np.ndarray]:
        return _kinds(self.scan, np.s_[:, item])


def _kinds(scan: Scan, part: np.ndarray | tuple[slice, int]) -> dict[str, np.ndarray]:
    values = scan.values[part]
    if scan.empty is None:
        return {"scan": values}
    return {"scan": values, "empty": scan.empty[part], "difference": values - scan.empty[part]}
