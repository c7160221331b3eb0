"""What a scan may lack. The window asks for each; the messages tell the command line's users."""

from napari_microwave.errors import InputError


class NeedsAntennas(InputError):
    """The file does not say where its antennas are. Pass `antennas`."""


class NeedsEmpty(InputError):
    """Nothing calibrates the scan. Pass `empty`."""


class NeedsPolarisation(InputError):
    """A 2D file does not say whether it is TM or TE. Pass `polarisation`."""


class RadarOnly(InputError):
    """The scan cannot give a permittivity, but `beamform` can show where something scatters."""
