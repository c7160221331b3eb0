"""The nodes at which a solve is driven or recorded, as the kernels find them."""

from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import NamedTuple

import numpy as np

from napari_microwave.solver.discretisation import Discretisation
from napari_microwave.solver.kernels.tables import (
    COARSE_SLOT,
    FIELD,
    FINE_SLOT,
    MEMORY,
    ORIGIN,
    Port,
)
from napari_microwave.solver.layout import coarse_slots, row_pitch, slot_count


@dataclass(frozen=True, eq=False)
class Sites:
    """Nodes of the grid, then nodes of the mesh. A node may occur more than once."""

    discretisation: Discretisation
    nodes: np.ndarray  # (site, axis): indices into the grid
    numbers: np.ndarray | None = None  # (site,): of free nodes of Ω_IN, on any level

    def __len__(self) -> int:
        return len(self.nodes) + (0 if self.numbers is None else len(self.numbers))

    @cached_property
    def planes(self) -> list[np.ndarray]:
        """For each axis, the planes of the grid that hold a site."""
        inner = self.discretisation.mesh.grid.inner
        return [
            np.unique(along if self.numbers is None else np.r_[along, span])
            for along, span in zip(self.nodes.T, inner, strict=True)
        ]

    @cached_property
    def mesh_numbers(self) -> np.ndarray:
        """(site,): −1 outside Ω_IN."""
        grid = self.discretisation.mesh.grid
        index = self.nodes - grid.inner_start
        inside = ((index >= 0) & (index < grid.inner_shape)).all(axis=1)
        numbers = np.where(inside, np.ravel_multi_index(index.T, grid.inner_shape, "clip"), -1)
        return numbers if self.numbers is None else np.append(numbers, self.numbers)

    @cached_property
    def slots(self) -> tuple[np.ndarray, np.ndarray]:
        """(site,) each: the slot, and whether it is one of the refined region."""
        mesh, layout = self.discretisation.mesh, self.discretisation.layout
        grid, nodes = mesh.grid, self.nodes
        if self.numbers is not None:
            # Nodes of finer levels get some coarse slot here, and their own one below.
            index = np.unravel_index(self.numbers % prod(grid.inner_shape), grid.inner_shape)
            nodes = np.vstack([nodes, np.stack(index, axis=1) + grid.inner_start])
        coarse = coarse_slots(grid, nodes)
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

    def port(self, columns: np.ndarray, changes: list["Change"]) -> Port:
        """Without values. `columns` (site,) are those of `Port.values` that the sites go with."""
        grid, (slots, refined) = self.discretisation.mesh.grid, self.slots
        coarse = grid_slots(self.discretisation)
        size = 3 * np.where(refined, self.discretisation.layout.slots, coarse)
        entries = []
        for change in changes:
            # On the coarse grid, W too has two time levels.
            two_levels = change.buffer == FIELD or (change.buffer == MEMORY) & ~refined
            odd = change.buffer * size + slots
            entries.append(np.stack([odd + two_levels * size, odd, columns + change.shift], axis=1))
        keys = np.tile(slots + refined * coarse, len(changes))
        order = np.argsort(keys, kind="stable")
        rows = ORIGIN + row_pitch(grid) * np.arange(prod(grid.shape[:-1]) + 1)
        gains = np.concatenate([change.gains for change in changes], dtype=np.float32)
        return Port(
            entries=np.concatenate(entries)[order],
            row_starts=np.searchsorted(keys[order], rows),
            gains=gains[order] if len(gains) else gains,
            values=np.empty((0, 0), np.float32),
            stride=0,
        )

    @cached_property
    def record(self) -> Port:
        return self.port(np.arange(len(self)), [Change(FIELD, np.empty((0, 3)))])


class Change(NamedTuple):
    """What a source does to one buffer of the fields."""

    buffer: int
    gains: np.ndarray  # (site, component)
    shift: int = 0  # of the column that holds its waveform


def grid_slots(discretisation: Discretisation) -> int:
    grid = discretisation.mesh.grid
    return slot_count(prod(grid.shape[:-1]) * row_pitch(grid))
