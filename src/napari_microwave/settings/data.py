"""What is sent, and what is recorded."""

from typing import Any, Literal

from pydantic import field_validator

from napari_microwave.errors import SettingError
from napari_microwave.settings.fields import Group, Positive, setting

LONGEST_DURATION = 100  # scaled; time and memory grow with it
MOST_ANTENNAS = 512  # of a simulated array, whose channels grow with the square


class DataSettings(Group):
    # fmt: off
    omega: float = setting(
        40.0, "data", "scaled", "ω of the pulse (1 − cos ωt)/2, which lasts one period.", gt=0)
    noise: float = setting(
        0.1, "data", "× peak", "δ: the noise's standard deviation over the largest transmitted "
        "|E|; 0.1 is 10 %.", ge=0, le=1)
    seed: int = setting(0, "data", "", "Seeds the noise.", ge=0, lt=2**63)
    views: tuple[str, ...] = setting(
        ("+z/y", "-z/x", "+x/z", "-x/y", "+y/x", "-y/z"), "data", "", "Plane waves, each as "
        "direction/polarisation; at most 120. x, y and z are the array axes.", min_length=1,
        max_length=120)
    receivers: Literal["transmitted", "lit", "both"] = setting(
        "both", "data", "", "The faces that record.")
    receiver_spacing_mm: Positive | None = setting(
        None, "data", "mm", "Unset: a receiver at every node of a face.")
    duration: Positive | None = setting(
        None, "data", "scaled", "T, the length of a recording. Unset: from the size of the domain.")
    calibrate: bool = setting(
        True, "data", "", "Calibrates the data by their empty scan, if there is one.")
    finer_simulation: bool = setting(
        False, "data", "", "Simulates at half the coarse step, so that data and inversion share no "
        "grid anywhere, and adds an empty scan.")
    sources: Literal["plane_waves", "bowl", "cylinder", "ring"] = setting(
        "plane_waves", "data", "", "What a simulation lights the phantom with: the `views`, or an "
        "array of dipoles. A ring images one slice, in 2D.")
    antenna_count: int = setting(
        40, "data", "", "The dipoles of a simulated array.", ge=2, le=MOST_ANTENNAS)
    antenna_table: str | None = setting(
        None, "data", "", "The path of a table of antennas, which a simulation uses in place of "
        "the array that `sources` names.")
    scanner: str | None = setting(
        None, "data", "", "The path of a scanner's file, `sample:bath` or `sample:chamber`. It "
        "gives the antennas and the liquid, in place of every setting for those.")
    polarisation: Literal["TM", "TE"] | None = setting(
        None, "data", "", "In 2D, whether E lies along the rods (TM) or across them (TE). Unset: "
        "what the file says; TM in a simulation.")
    band_ghz: tuple[Positive, Positive] | None = setting(
        None, "data", "GHz", "The frequencies of an array that are simulated, or used of a scan. "
        "Unset: 0.5 to 2.5, or all of a scan that the mesh resolves.")
    ports_off: tuple[int, ...] = setting(
        (), "data", "", "The numbers of the ports of a scan that are left out.")
    liquid_tolerance: float = setting(
        0.15, "data", "", "The share by which a fit to the empty scan may change the liquid's ε, "
        "and its σ by twice as much. 0 keeps the liquid as stated.", ge=0, le=0.5)
    antenna_tolerance_mm: float = setting(
        5.0, "data", "mm", "How far a fit to the empty scan may move each antenna. 0 keeps them "
        "where they are stated.", ge=0, le=30)
    # fmt: on

    @field_validator("views", mode="before")
    @classmethod
    def _split_views(cls, views: Any) -> Any:
        return views.replace(",", " ").split() if isinstance(views, str) else views

    @field_validator("views")
    @classmethod
    def _check_views(cls, views: tuple[str, ...]) -> tuple[str, ...]:
        known = [f"{s}{a}/{p}" for a in "xyz" for s in "+-" for p in "xyz" if p != a]
        for view in views:
            if view not in known:
                raise ValueError(f"{view!r} is no view; choose among {' '.join(known)}")
        return views

    @field_validator("duration")
    @classmethod
    def _check_duration(cls, duration: float | None) -> float | None:
        if duration is not None and duration > LONGEST_DURATION:
            raise ValueError(
                f"{duration:g} is far too long: a wave crosses 100 mm of liquid in a time of 1, "
                f"and the limit is {LONGEST_DURATION}. Unset it, or give a few crossings"
            )
        return duration

    @field_validator("ports_off", mode="before")
    @classmethod
    def _one_port(cls, ports: Any) -> Any:
        return (ports,) if isinstance(ports, int) else ports

    @field_validator("band_ghz")
    @classmethod
    def _check_band(cls, band: tuple[float, float] | None) -> tuple[float, float] | None:
        if band is not None and band[0] > band[1]:
            raise ValueError("give the lower frequency first")
        return band

    @property
    def simulated_band_ghz(self) -> tuple[float, float]:
        if self.band_ghz and self.band_ghz[0] < 0.01:
            raise SettingError("band_ghz", "a simulation starts at 0.01 GHz or above. Give GHz.")
        return self.band_ghz or (0.5, 2.5)
