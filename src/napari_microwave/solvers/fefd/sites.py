"""The nodes at which a solve is driven or recorded, as the kernels find them."""

from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import NamedTuple

import numpy as np

from napari_microwave.solvers.fefd.discretisation import Discretisation
from napari_microwave.solvers.fefd.kernels.tables import (
    COARSE_SLOT,
    ENTRY_COLUMNS,
    EVEN_PLACE,
    FIELD,
    FINE_SLOT,
    MEMORY,
    ODD_PLACE,
    ORIGIN,
    VALUE_COLUMN,
    Port,
)
from napari_microwave.solvers.fefd.layout import coarse_slots, row_pitch, slot_count


@dataclass(frozen=True, eq=False)
class Sites:
    """A node may occur more than once."""

    discretisation: Discretisation
    nodes: np.ndarray  # (site, axis): indices into the grid

    def __len__(self) -> int:
        return len(self.nodes)

    @cached_property
    def planes(self) -> list[np.ndarray]:
        """For each axis, the planes of the grid that hold a site."""
        return [np.unique(along) for along in self.nodes.T]

    @cached_property
    def mesh_numbers(self) -> np.ndarray:
        """(site,): −1 outside Ω_IN."""
        grid = self.discretisation.mesh.grid
        index = self.nodes - grid.inner_start
        inside = ((index >= 0) & (index < grid.inner_shape)).all(axis=1)
        return np.where(inside, np.ravel_multi_index(index.T, grid.inner_shape, "clip"), -1)

    @cached_property
    def slots(self) -> tuple[np.ndarray, np.ndarray]:
        """(site,) each: the slot, and whether it is one of the refined region."""
        mesh, layout = self.discretisation.mesh, self.discretisation.layout
        coarse = coarse_slots(mesh.grid, self.nodes)
        if not mesh.depth:
            return coarse, np.zeros(len(coarse), bool)
        by_number, by_slot = (
            np.full(mesh.size + 1, -1),
            np.full(grid_slots(self.discretisation), -1),
        )
        by_number[layout.node_numbers] = layout.node_slots
        by_slot[layout.exports[:, COARSE_SLOT]] = layout.exports[:, FINE_SLOT]
        fine = np.where(self.mesh_numbers >= 0, by_number[self.mesh_numbers], by_slot[coarse])
        return np.where(fine >= 0, fine, coarse), fine >= 0

    @cached_property
    def mass(self) -> np.ndarray:
        """(site,): the lumped mass, which a face of the grid halves."""
        mesh, numbers = self.discretisation.mesh, self.mesh_numbers
        ends = ((self.nodes == 0) | (self.nodes == np.subtract(mesh.grid.shape, 1))).sum(axis=1)
        return np.where(numbers >= 0, mesh.mass[numbers], mesh.grid.cell_volume / 2.0**ends)

    def port(self, columns: np.ndarray, changes: list["Change"]) -> Port:
        """Without values. `columns` (site,) are those of `Port.values` that the sites go with."""
        order, refined, slots, row_starts = self._sorted
        size = 3 * np.where(
            refined, self.discretisation.layout.slots, grid_slots(self.discretisation)
        )
        entries = np.empty((len(self), len(changes), ENTRY_COLUMNS), np.int64)
        gains = np.zeros((len(self), len(changes), 3), np.float32)
        for number, change in enumerate(changes):
            # On the coarse grid, W too has two time levels.
            two_levels = change.buffer == FIELD or (change.buffer == MEMORY) & ~refined
            entries[:, number, ODD_PLACE] = odd = change.buffer * size + slots
            entries[:, number, EVEN_PLACE] = odd + two_levels * size
            entries[:, number, VALUE_COLUMN] = columns[order] + change.shift
            if change.gains is not None:
                gains[:, number] = change.gains.take(order, axis=0)
        return Port(
            entries=entries.reshape(-1, ENTRY_COLUMNS),
            row_starts=len(changes) * row_starts,
            gains=gains.reshape(-1, 3),
            values=np.empty((0, 0), np.float32),
            stride=0,
        )

    @cached_property
    def _sorted(self) -> tuple[np.ndarray, ...]:
        """The order of the sites in a port, their `slots` in that order, and each row's first."""
        grid, (slots, refined) = self.discretisation.mesh.grid, self.slots
        keys = slots + refined * grid_slots(self.discretisation)
        order = np.argsort(keys, kind="stable")
        rows = ORIGIN + row_pitch(grid) * np.arange(prod(grid.shape[:-1]) + 1)
        return order, refined[order], slots[order], np.searchsorted(keys[order], rows)

    @cached_property
    def record(self) -> Port:
        return self.port(np.arange(len(self)), [Change(FIELD, None)])


class Change(NamedTuple):
    """What a source does to one buffer of the fields."""

    buffer: int
    gains: np.ndarray | None  # (site, component); a record has none
    shift: int = 0  # of the column that holds its waveform


def grid_slots(discretisation: Discretisation) -> int:
    grid = discretisation.mesh.grid
    return slot_count(prod(grid.shape[:-1]) * row_pitch(grid))
