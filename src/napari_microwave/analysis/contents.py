"""What an image holds that its values do not tell: metal, a cut-off object, a prior's share."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_microwave.simulation.simulation import Simulation

_CLIPPED = 0.5  # of all |log ε|
_PRESENT = 0.4  # |log ε| over the background's, from which a node holds an object
_MOSTLY_AT_EDGE = 0.4  # of the nodes that hold the object
_CROSSING = 0.04  # the share of the image's edge that an object must hold to cross it


class Contents(NamedTuple):
    remarks: tuple[str, ...]  # sentences
    evidence: dict[str, float]


NOTHING_KNOWN = Contents((), {})


def contents_of(
    simulation: Simulation, model: np.ndarray, priors_gave_way: bool, fits_poorly: bool
) -> Contents:
    """For a model (ε | σ, node) on the simulation's mesh."""
    scene, materials, mesh = simulation.scene, simulation.materials, simulation.mesh
    conductivity, remarks = materials.as_reported(model)[1], []
    places, evidence = scene.to_world(scene.nodes_mm(mesh)), {}

    def where(weights: np.ndarray) -> str:
        return "({:.0f}, {:.0f}, {:.0f}) mm".format(*places[weights.argmax()].round() + 0.0)

    if priors_gave_way:
        evidence["priors_dropped"] = 1.0
        remarks.append(
            "The object does not look like tissue, so tissue's priors were dropped: ε was sought "
            "from 1 to 90, with σ free and no dispersion."
        )
    if not materials.conductivity_is_known:
        evidence["conductivity_from_prior"] = _share_from_prior(simulation, model)
        metal = materials.is_like_metal(model)
        if metal.any() and scene.scaling == "physical":
            remarks.append(
                f"Something conducts like metal at {where(metal * conductivity)}. No wave enters "
                "it, so ε and σ there show only its place and size."
            )
    lowest = materials.bounds[0]
    amounts = mesh.mass * np.abs(np.log(model[0] / simulation.background[0]))
    if (
        lowest < 1 < 0.99 * lowest * scene.background
        and amounts[model[0] < 1.001 * lowest].sum() > _CLIPPED * amounts.sum()
    ):
        remarks.append(
            f"Most of the object lies at the lower bound, ε = {lowest * scene.background:.3g}, so "
            "its true ε may be lower. Set `bounds` to relative, with a lower `permittivity_min`."
        )
    edge = _edge(simulation)
    contrast = edge * np.abs(np.log(model[0] / simulation.background[0]))
    if edge.any():
        evidence["at_edge"] = float(np.sum(contrast > _PRESENT) / edge.sum())
        # An object that fits the data and lies mostly inside merely touches the edge.
        present = (amounts / mesh.mass > _PRESENT)[: np.prod(mesh.grid.inner_shape)].sum()
        is_outside = np.sum(contrast > _PRESENT) > _MOSTLY_AT_EDGE * present
        if is_outside or (fits_poorly and evidence["at_edge"] > _CROSSING):
            remarks.append(
                f"The object crosses the edge of the imaged region near {where(contrast)}. What "
                "lies beyond is not modelled, and distorts the image. Move it inside the array."
            )
    return Contents(tuple(remarks), evidence)


def _share_from_prior(simulation: Simulation, model: np.ndarray) -> float:
    """Of σ's departure from the background: what follows from ε, over that and what does not."""
    materials, mass = simulation.materials, simulation.mesh.mass * simulation.free
    tied = [
        np.array([m[0], materials.usual_conductivity(m[0])[0]])
        for m in (model, simulation.background)
    ]
    found, usual, drawn = (materials.as_reported(m)[1] for m in (model, *tied))
    from_prior, from_data = mass @ np.abs(usual - drawn), mass @ np.abs(found - usual)
    return float(from_prior / (from_prior + from_data)) if from_prior else 0.0


def _edge(simulation: Simulation) -> np.ndarray:
    """(node,): the free nodes of the first mesh that lie beside fixed ones, outside a patient."""
    mesh, edge = simulation.mesh, np.zeros(simulation.mesh.size, bool)
    free = simulation.free[: np.prod(mesh.grid.inner_shape)].reshape(mesh.grid.inner_shape)
    edge[: free.size] = (free & ~ndimage.binary_erosion(free, border_value=1)).ravel()
    return edge & (simulation.background[0] == 1)
