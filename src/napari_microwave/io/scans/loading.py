"""One way in for a scan of any format."""

from pathlib import Path

from napari_microwave.errors import InputError
from napari_microwave.experiment.scan import Antennas, Scan
from napari_microwave.io.files import naming
from napari_microwave.io.scans.antenna_tables import read_antennas
from napari_microwave.io.scans.fresnel import is_fresnel, read_fresnel
from napari_microwave.io.scans.needs import NeedsAntennas
from napari_microwave.io.scans.sweeps import assembled
from napari_microwave.io.scans.touchstone import is_touchstone, read_touchstone


def load_scan(
    path: str | Path,
    *,
    empty: str | Path | None = None,
    antennas: str | Path | Antennas | None = None,
    polarisation: str | None = None,
) -> Scan:
    """Spectra between antennas, as they were measured: nothing is calibrated or averaged."""
    path = Path(path).expanduser()
    with naming(path):
        path.stat()
        if is_fresnel(path):
            return read_fresnel(path, polarisation)
        if not is_touchstone(path):
            raise InputError("it is neither a Touchstone file nor one of the Institut Fresnel.")
        if antennas is None:
            raise NeedsAntennas("it does not say where its antennas are. Give --antennas.")
    table = antennas if isinstance(antennas, Antennas) else read_antennas(antennas)
    sweep = read_touchstone(path)
    reference = None if empty is None else read_touchstone(Path(empty).expanduser())
    with naming(path):
        return assembled(sweep, reference, table)
