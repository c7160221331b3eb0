"""Where a run is computed. None of these changes its result."""

from napari_microwave.settings.fields import Group, Positive, setting


class ComputerSettings(Group):
    # fmt: off
    threads: int | None = setting(
        None, "computer", "", "Unset: one for each core.", ge=1, le=256)
    memory_gb: Positive | None = setting(
        None, "computer", "GB", "The memory that a run may take. Unset: what is free.")
    scheduler: str | None = setting(
        None, "computer", "", "The address of a dask scheduler whose workers share the views.")
    # fmt: on
