"""The scan of a known object, beside the scan that it calibrates."""

from dataclasses import replace

import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.io.scans.sweeps import same_frequencies
from napari_microwave.model.scanner import Solid
from napari_microwave.survey.scan import Scan


def with_known(scan: Scan | None, against_known: Scan, solids: tuple[Solid, ...]) -> Scan:
    """`against_known` was read with the known object's scan as its empty scan.

    `scan` was read with the true empty scan, if there is one. Channels need all three.
    """
    if against_known.calibration == "opposite" or against_known.empty is None:
        raise InputError("a known object calibrates ports, which this scan lacks. Leave it out.")
    if any(solid.is_patient for solid in solids):
        raise InputError("the known object has `patient = true`. Remove that.")
    if scan is None:
        return replace(against_known, known_object=solids)
    if not same_frequencies(scan.frequencies_ghz, against_known.frequencies_ghz):
        raise InputError("the known object's scan has another band. Sweep all scans alike.")
    keys = [each.antennas.ports[each.channels] @ [2**31, 1] for each in (scan, against_known)]
    _, own, other = np.intersect1d(keys[0], keys[1], return_indices=True)
    if not len(own):
        raise InputError("the known object's scan has other ports. Measure all scans alike.")
    known, notes = against_known.empty[:, other], list(scan.notes)
    if np.allclose(known, np.asarray(scan.empty)[:, own], rtol=1e-5, atol=0):
        raise InputError("the known object's scan is the empty scan. Check both files.")
    if lost := len(scan.channels) - len(own):
        notes.append(f"The known object's scan lacks {lost} channels, which are left out.")
    return replace(scan.with_channels(own), known=known, known_object=solids, notes=tuple(notes))
