"""Radar imaging. None of these changes a reconstruction."""

from typing import Annotated, Literal

from pydantic import Field, field_validator

from napari_microwave.settings.fields import Group, Positive, setting

_Permittivity = Annotated[float, Field(ge=1, le=100)]


class RadarSettings(Group):
    # fmt: off
    beamformer: Literal["das", "dmas"] = setting(
        "das", "radar", "", "Delay and sum; or delay, multiply and sum, which has less clutter.")
    antenna_delay_ns: float = setting(
        0.0, "radar", "ns", "The one-way delay of an antenna with its cable.", ge=-100, le=100)
    permittivity_sweep: tuple[_Permittivity, _Permittivity] | None = setting(
        None, "radar", "ε/ε₀", "The range in which the permittivity that focuses best is sought. "
        "Unset: `background_permittivity` is used.")
    radar_step_mm: Positive | None = setting(
        None, "radar", "mm", "The voxel of a radar image. Unset: from the band and the region.")
    radar_region_mm: tuple[float, float, float, float, float, float] | None = setting(
        None, "radar", "mm", "The lower and the upper corner of a radar image. Unset: what the "
        "antennas surround or face.")
    # fmt: on

    @field_validator("permittivity_sweep", "radar_region_mm")
    @classmethod
    def _check_order(cls, ends: tuple[float, ...] | None) -> tuple[float, ...] | None:
        if ends and any(
            low > high for low, high in zip(ends, ends[len(ends) // 2 :], strict=False)
        ):
            raise ValueError("give the lower values first, and then the upper ones")
        if ends and max(map(abs, ends)) > 1e5:
            raise ValueError("it reaches over 100 m out. Give mm")
        return ends
