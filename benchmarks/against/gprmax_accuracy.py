"""One transmitter of the scanner against gprMax, at the cell size where its error equals ours.

Errors are those of the breast's scattered field at the other antennas. The reference is gprMax on
cells finer than the phantom's voxels. It shares part of their error, which flatters them a little.
"""

import numpy as np

from against.dipole import Dipole, difference
from against.gprmax import fewest_layers, times_in_turn
from against.yee import Yee

REFERENCE_MM, REFERENCE_LAYERS = 1.5, 4
CELLS_MM = 10, 8, 7, 6, 5, 4, 3.3, 2.7, 2.2
OUR_FINER_MM = 3.0, 2.0


def matching_cell(error_at, wanted):
    """In mm: where the error first falls to `wanted`, between two of `CELLS_MM`."""
    coarser = None
    for cell_mm in CELLS_MM:
        error = error_at(cell_mm)
        if error <= wanted:
            if coarser is None:
                break
            return float(np.interp(wanted, (error, coarser[1]), (cell_mm, coarser[0])))
        coarser = cell_mm, error
    raise SystemExit(f"gprMax matches our error of {wanted:.2g} outside the cells {CELLS_MM} mm.")


def compare(repeats):
    dipole = Dipole()
    reference = Yee(dipole, REFERENCE_MM, REFERENCE_LAYERS, rescaled=True).scattered()

    def error(solver):
        return difference(solver.scattered(), reference)

    def their_error(cell_mm, layers=REFERENCE_LAYERS):
        return error(Yee(dipole, cell_mm, layers))

    our_error = error(dipole)
    cell_mm = matching_cell(their_error, our_error)
    layers = fewest_layers(dipole, cell_mm)
    our_time, their_time, rescaled_time = times_in_turn(dipole, cell_mm, layers, repeats)
    return {
        "dipole_vs_gprmax_at_equal_error": their_time / our_time,
        "dipole_vs_rescaled_gprmax_at_equal_error": rescaled_time / our_time,
        "dipole_error": our_error,
        **{f"dipole_error_{mm:g}_mm": error(Dipole(sampling_mm=mm)) for mm in OUR_FINER_MM},
        "gprmax_error": their_error(dipole.settings.sampling_mm),
        "gprmax_matching_cell_mm": cell_mm,
        "gprmax_error_at_matching_cell": their_error(cell_mm, layers),
    }
