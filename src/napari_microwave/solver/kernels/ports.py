"""Driving and recording the field."""

from napari_microwave.solver.kernels.simd import Pointer, address, inlined
from napari_microwave.solver.kernels.tables import (
    ENTRY_COLUMNS,
    EVEN_PLACE,
    RECORDED,
    VALUE_COLUMN,
    Solve,
)


@inlined
def exchange(
    solve: Solve, step: int, driven: tuple[int, int], heard: tuple[int, int], u: Pointer, n: int
) -> None:
    """Adds the source's entries `driven` to the buffers `u`, then reads the record's `heard`."""
    source, record, place = solve.source, solve.record, EVEN_PLACE + step % 2
    if step < len(source.values):
        entries, gains = address(source.entries, 0), address(source.gains, 0)
        values = address(source.values, source.values.shape[1] * step)
        for entry in range(driven[0], driven[1]):
            at = entries[ENTRY_COLUMNS * entry + place]
            column = entries[ENTRY_COLUMNS * entry + VALUE_COLUMN]
            x = u[at] + values[column] * gains[3 * entry]
            y = u[at + n] + values[column + source.stride] * gains[3 * entry + 1]
            z = u[at + 2 * n] + values[column + 2 * source.stride] * gains[3 * entry + 2]
            u[at], u[at + n], u[at + 2 * n] = x, y, z
    sample = solve.itinerary[step, RECORDED]
    if sample >= 0:
        entries = address(record.entries, 0)
        values = address(record.values, record.values.shape[1] * sample)
        for entry in range(heard[0], heard[1]):
            at = entries[ENTRY_COLUMNS * entry + place]
            column = entries[ENTRY_COLUMNS * entry + VALUE_COLUMN]
            for component in range(3):
                values[column + component * record.stride] = u[at + component * n]
