"""What the groups of settings are declared with."""

from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field

from napari_microwave.errors import InputError

Positive = Annotated[float, Field(gt=0)]


class Group(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


def setting(default: Any, group: str, unit: str, description: str, **limits: Any) -> Any:
    extra: dict[str, Any] = {"group": group, "unit": unit}
    return Field(default, description=description, json_schema_extra=extra, **limits)


class SettingError(InputError):
    """A setting is unknown or has a wrong value. `key` names it."""

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(key, problem)
        self.key, self.problem = key, problem

    def __str__(self) -> str:
        return f"Setting `{self.key}`: {self.problem}"
