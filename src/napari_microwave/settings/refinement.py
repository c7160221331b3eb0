"""Where the mesh is refined, and how often."""

from typing import Literal

from napari_microwave.settings.fields import Group, setting


class RefinementSettings(Group):
    # fmt: off
    algorithm: Literal[3, 4, 5] = setting(
        4, "refinement", "", "The paper's Algorithm 3 (one mesh), 4 (refines where |hε| is large) "
        "or 5 (where the gradient is).")
    refinements: int = setting(1, "refinement", "", "The most refinements.", ge=0, le=3)
    edge_refinements: int = setting(
        0, "refinement", "", "The most further refinements for a scan of uniform objects, if "
        "their ε is so far below the liquid's that it depends on a sharp edge.", ge=0, le=2)
    beta: float = setting(
        0.09, "refinement", "× largest", "β: refines where the indicator reaches this share of its "
        "maximum.", ge=0, le=1)
    refine_by_contrast: bool = setting(
        True, "refinement", "", "Algorithm 4 uses |h(ε − 1)|, so a small β spares the liquid.")
    refined_share: float = setting(
        0.1, "refinement", "× nodes", "The most nodes that one refinement may mark.", gt=0, le=1)
    refined_narrowing: float = setting(
        1.4, "refinement", "", "A refined mesh fits time traces up to this many times the "
        "frequency of the mesh before. More would raise the error in the cells that stay coarse.",
        ge=1)
    tol1: float = setting(
        1e-3, "refinement", "scaled", "Refining ends when ε changes less than this from mesh to "
        "mesh, in the L2 norm.", ge=0)
    tol2: float = setting(
        1e-7, "refinement", "scaled", "Refining ends when ‖g‖ is below it.", ge=0)
    # fmt: on

    @property
    def deepest_level(self) -> int:
        """The most levels of refinement that the inversion can reach."""
        return 0 if self.algorithm == 3 else self.refinements
