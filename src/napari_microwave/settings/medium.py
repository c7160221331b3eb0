"""The liquid, the tissue values and the mesh step."""

from typing import Annotated, Any, Literal

from pydantic import Field, field_validator

from napari_microwave.errors import InputError
from napari_microwave.model.phantoms.dielectrics import ColeCole
from napari_microwave.model.phantoms.tissues import PAPER_WEIGHTS, Tissue
from napari_microwave.settings.fields import Group, Positive, setting

COARSEST_MM = 20


class MediumSettings(Group):
    # fmt: off
    scaling: Literal["paper", "physical"] = setting(
        "paper", "medium", "", "`paper` squeezes the box into a cube and divides σ like ε, which "
        "leaves 84 times too little loss. `physical` keeps lengths and loss.")
    weights: Literal["test1", "test2", "cole-cole"] = setting(
        "test1", "medium", "", "ε and σ of labelled tissue: a column of the paper's Table 1, or "
        "measured curves at `frequency_ghz`.")
    tissues: dict[str, tuple[Annotated[float, Field(ge=0)], ...]] = setting(
        {}, "medium", "ε, S/m", "Tissues whose values replace those of `weights`: ε and σ, or a "
        "curve's ε∞, Δε, σs, τ in ps and perhaps α.")
    background_permittivity: float = setting(
        5.0, "medium", "ε/ε₀", "The liquid's ε, which also divides the weights.",
        ge=1, le=100)
    frequency_ghz: float = setting(
        6.0, "medium", "GHz", "Where the Cole-Cole curves are read, and dispersive values are "
        "given.", ge=0.5, le=20)
    sampling_mm: float = setting(
        4.0, "medium", "mm", "The step of the coarse mesh. Voxels are averaged in blocks of the "
        "local step. A scan's default suits its waves and the size of its array.",
        ge=0.1, le=COARSEST_MM)
    background_conductivity: float = setting(
        0.0, "medium", "S/m", "The liquid's conductivity at `frequency_ghz`.",
        ge=0, le=10)
    background_relaxation: tuple[Positive, Positive] | None = setting(
        None, "medium", "Δε, ps", "The Debye pole of a dispersive liquid. Unset: none.")
    dispersion: Literal["none", "tissue"] = setting(
        "none", "medium", "", "`tissue` gives tissue a Debye pole, in simulated data and in the "
        "image. With `none`, ε and σ hold at every frequency.")
    walls: Literal["reflecting", "absorbing"] | None = setting(
        None, "medium", "", "`reflecting` is a Neumann boundary on the four faces beside a plane "
        "wave, and `absorbing` is open space. Unset: what a file says, else open space; simulated "
        "plane waves have Neumann boundaries.")
    absorbing_cells: int = setting(
        3, "medium", "cells", "The thickness of the layers that end open space, in a 3D "
        "inversion.", ge=3, le=20)
    # fmt: on

    @field_validator("tissues")
    @classmethod
    def _check_tissues(cls, table: dict[str, Any]) -> dict[str, Any]:
        known = [tissue.key for tissue in Tissue if tissue is not Tissue.BACKGROUND]
        for name in table:
            if name not in known:
                raise ValueError(f"{name!r} is no tissue; choose among {', '.join(known)}")
            try:
                ColeCole.from_parameters(table[name])
            except InputError as error:
                raise ValueError(f"{name}: {str(error).removesuffix('.')}") from None
        return table

    @property
    def tissue_table(self) -> dict[str, tuple[float, ...]]:
        """Unweighted ε and σ, or a curve, by tissue. The others follow their published curves."""
        return {**PAPER_WEIGHTS.get(self.weights, {}), **self.tissues}
