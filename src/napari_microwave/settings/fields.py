"""What the groups of settings are declared with."""

from typing import Annotated, Any

from pydantic import Field

from napari_microwave.schema import Schema

Positive = Annotated[float, Field(gt=0)]


class Group(Schema):
    pass


def setting(default: Any, group: str, unit: str, description: str, **limits: Any) -> Any:
    extra: dict[str, Any] = {"group": group, "unit": unit}
    return Field(default, description=description, json_schema_extra=extra, **limits)
