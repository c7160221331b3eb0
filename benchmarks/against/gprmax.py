"""One transmitter of the scanner against gprMax, at the same cell size.

`dipole` describes our solve and `yee` theirs. gprMax gets the fewest cells of PML that serve.

At this size neither solver resolves the breast, so their scattered fields differ widely there;
`gprmax_accuracy` says by whose error. The tight check is therefore a smooth ball.
"""

from against import machine
from against.dipole import Dipole, difference
from against.timing import checked, medians_of, seconds, settled
from against.yee import Yee

THICK_LAYERS = 10  # gprMax's default
LAYER_ERROR = 0.05  # what thinner layers may change of the scattered field
BALL_BAR, BREAST_BAR = 0.1, 0.4


def fewest_layers(dipole, cell_mm):
    def scattered(layers):
        return Yee(dipole, cell_mm, layers, rescaled=True).scattered()

    thick = scattered(THICK_LAYERS)
    enough = (n for n in range(1, THICK_LAYERS) if difference(scattered(n), thick) < LAYER_ERROR)
    return next(enough, THICK_LAYERS)


def times_in_turn(dipole, cell_mm, layers, repeats):
    """Ours, gprMax's with its own time step, and gprMax's in rescaled units."""
    theirs = [Yee(dipole, cell_mm, layers, rescaled).seconds for rescaled in (False, True)]
    return medians_of([lambda: settled(dipole.solve), *theirs], repeats)


def compare(repeats):
    breast, ball = Dipole(), Dipole(smooth=True)
    cell_mm = breast.settings.sampling_mm
    layers = fewest_layers(breast, cell_mm)
    theirs = Yee(breast, cell_mm, layers)
    in_breast = difference(breast.scattered(), theirs.scattered())
    in_ball = difference(ball.scattered(), Yee(ball, cell_mm, layers).scattered())
    differences = {
        "gprmax_ball_difference": checked(in_ball, BALL_BAR, "gprMax in a ball"),
        "gprmax_breast_difference": checked(in_breast, BREAST_BAR, "gprMax in the breast"),
    }
    our_time, their_time, rescaled_time = times_in_turn(breast, cell_mm, layers, repeats)
    in_scan = seconds(breast.solve_all) / breast.settings.antenna_count
    rate = breast.needed_flops() / our_time
    return {
        "dipole_vs_gprmax": their_time / our_time,
        "dipole_vs_rescaled_gprmax": rescaled_time / our_time,
        "dipole_seconds": our_time,
        "dipole_seconds_within_a_scan": in_scan,
        "gprmax_seconds": their_time,
        "dipole_steps": breast.band.discretisation.steps,
        "gprmax_steps": theirs.steps,
        "gprmax_pml_cells": layers,
        **differences,
        "dipole_share_of_peak_arithmetic": rate / machine.peak_arithmetic(),
        **machine.limits(),
    }
