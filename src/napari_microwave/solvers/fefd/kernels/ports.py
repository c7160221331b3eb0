"""Driving and recording the field."""

from napari_microwave.solvers.backend import Pointer, address, inlined, shifted
from napari_microwave.solvers.fefd.kernels.tables import (
    ENTRY_COLUMNS,
    EVEN_PLACE,
    RECORDED,
    VALUE_COLUMN,
    Range,
    Solve,
)


@inlined
def drive(solve: Solve, step: int, driven: Range, u: Pointer, n: int) -> None:
    """Adds those entries of the source to the buffers `u`. The adjoint reads it from its end."""
    source, place = solve.source, EVEN_PLACE + step % 2
    if step >= len(source.values):
        return
    row = len(source.values) - 1 - step if solve.adjoint else step
    entries, gains = address(source.entries, 0), address(source.gains, 0)
    values = address(source.values, source.values.shape[1] * row)
    for entry in range(driven[0], driven[1]):
        at = shifted(u, entries[ENTRY_COLUMNS * entry + place])
        value = shifted(values, entries[ENTRY_COLUMNS * entry + VALUE_COLUMN])
        x = at[0] + value[0] * gains[3 * entry]
        y = at[n] + value[source.stride] * gains[3 * entry + 1]
        z = at[2 * n] + value[2 * source.stride] * gains[3 * entry + 2]
        at[0], at[n], at[2 * n] = x, y, z


@inlined
def record(solve: Solve, step: int, heard: Range, u: Pointer, n: int) -> None:
    """Reads those entries of the record from the buffers `u`."""
    port, place, sample = solve.record, EVEN_PLACE + step % 2, solve.schedule[step, RECORDED]
    if sample < 0:
        return
    entries, values = address(port.entries, 0), address(port.values, port.values.shape[1] * sample)
    for entry in range(heard[0], heard[1]):
        at = shifted(u, entries[ENTRY_COLUMNS * entry + place])
        value = shifted(values, entries[ENTRY_COLUMNS * entry + VALUE_COLUMN])
        value[0], value[port.stride], value[2 * port.stride] = at[0], at[n], at[2 * n]
