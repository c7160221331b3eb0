"""Which part of which phantom is imaged."""

import re
from typing import Any, Literal

from pydantic import field_validator

from napari_microwave.settings.fields import Group, Positive, setting


class PhantomSettings(Group):
    # fmt: off
    preset: Literal["multiview", "paper", "tissue", "scanner", "ring"] = setting(
        "multiview", "phantom", "", "The preset that gives every setting not stated.")
    labels: str | None = setting(
        None, "phantom", "", "What a file's numbers mean, where that is not certain: a label "
        "convention, `permittivity`, or the path of a tissue table.")
    breast: Literal["auto", "left", "right", "whole"] = setting(
        "auto", "phantom", "", "The part of a two-breast exam to image.")
    crop: tuple[int, int, int, int, int, int] | None = setting(
        None, "phantom", "voxels", "Start and stop along each array axis.")
    voxel_mm: tuple[Positive, Positive, Positive] | None = setting(
        None, "phantom", "mm", "The voxel size of a file that gives none: one length, or three.")
    override_voxel_mm: bool = setting(
        False, "phantom", "", "`voxel_mm` also replaces a size that the file gives.")
    variable: str | None = setting(
        None, "phantom", "", "The array to take from a file that holds several.")
    tumour_diameter_mm: float = setting(
        0.0, "phantom", "mm", "Inserts a spherical tumour; 0 for none.", ge=0)
    tumour_centre_mm: tuple[float, float, float] | None = setting(
        None, "phantom", "mm", "The tumour's place along the array axes, from the first voxel of "
        "the cropped phantom. Unset: its middle.")
    slice_axis: Literal["x", "y", "z"] = setting(
        "z", "phantom", "", "The array axis across the slice that a ring images.")
    slice_index: int | None = setting(
        None, "phantom", "voxels", "The slice that a ring images, in the cropped phantom. Unset: "
        "the one with most tumour, or else the middle one.", ge=0)
    # fmt: on

    @field_validator("voxel_mm", mode="before")
    @classmethod
    def _one_length_serves_all_axes(cls, given: Any) -> Any:
        if isinstance(given, str):
            given = re.findall(r"[^\s,;x×]+", given.removesuffix("mm"))
        if isinstance(given, int | float):
            given = [given]
        return list(given) * 3 if isinstance(given, list | tuple) and len(given) == 1 else given
