"""The commands that compute nothing: `info`, `settings` and `export`."""

import json
import shutil
import textwrap
from argparse import Namespace
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Any

from napari_microwave.errors import InputError
from napari_microwave.runs.command_line import as_toml, assigned
from napari_microwave.settings import PRESETS, Settings

if TYPE_CHECKING:
    from napari_microwave.model.phantoms.phantom import Phantom


def info(arguments: Namespace) -> None:
    from napari_microwave.cli.scans import described_scan
    from napari_microwave.io.scans.loading import is_scan_path

    if arguments.empty or arguments.antennas or is_scan_path(arguments.phantom):
        described = described_scan(arguments)
    else:
        described = _described(arguments.phantom, assigned(Settings.from_preset(), arguments.set))
    if arguments.json:
        print(json.dumps(described))
    else:
        for key, value in described.items():
            if key in ("notes", "findings", "warnings"):
                value = "".join(f"\n  {sentence}" for sentence in value) or "none"
            print(f"{key}: {value}")


def settings(arguments: Namespace) -> None:
    if arguments.toml is not None:
        print(Settings.from_preset(arguments.toml).to_toml(), end="")
        return
    presets = {name: Settings.from_preset(name) for name in PRESETS}
    fields = Settings.model_json_schema()["properties"]
    width = min(shutil.get_terminal_size().columns, 100)
    for group, keys in groupby(fields, lambda key: fields[key]["group"]):
        print(f"{group.upper()}\n")
        for key in keys:
            field = fields[key]
            users: dict[str, list[str]] = {}
            for name, preset in presets.items():
                users.setdefault(as_toml(getattr(preset, key)) or "unset", []).append(name)
            values = "; ".join(f"{', '.join(names)}: {value}" for value, names in users.items())
            lines = [field["description"], values if len(users) > 1 else f"default: {[*users][0]}"]
            if "enum" in field:
                lines.insert(1, f"one of: {', '.join(map(str, field['enum']))}")
            print(f"  {key} ({field['unit']})" if field["unit"] else f"  {key}")
            for line in lines:
                print(textwrap.indent(textwrap.fill(line, max(width - 6, 20)), " " * 6))
        print()


def export(arguments: Namespace) -> None:
    from napari_microwave.io.results import outputs
    from napari_microwave.io.results import stored as results
    from napari_microwave.io.results.summary import NOT_EXPLAINED

    path = Path(arguments.file).expanduser()
    if path.is_dir():
        path /= "result.h5"
    result = results.load_result(path)
    outputs.export(
        result,
        arguments.out,
        truth=results.load_truth(path),
        quantity=arguments.quantity,
        overwrite=arguments.overwrite,
    )
    print(f"Wrote {arguments.out}")
    if result.explained is False:
        print(NOT_EXPLAINED)


def _described(source: str, settings: Settings) -> dict[str, Any]:
    from napari_microwave.io.phantoms.loading import load_grid, load_phantom
    from napari_microwave.io.phantoms.sizes import NoVoxelSize

    reading = settings.model_dump(include={"voxel_mm", "variable", "override_voxel_mm"})
    try:
        phantom = load_phantom(source, labels=settings.labels, breast="whole", **reading)
    except NoVoxelSize as error:
        described = _described(source, settings.changed(voxel_mm=1, breast="whole"))
        warnings = [*described.get("warnings", []), str(error)]
        return described | {"spacing_mm": None, "affine": None, "warnings": warnings}
    except InputError as error:
        # A file whose numbers only lack a meaning still has a shape.
        if settings.labels is not None or "`labels`" not in str(error):
            raise
        grid, content = load_grid(source, **reading), dict[str, Any](labels=str(error))
    else:
        grid, content = phantom.grid, _content(phantom, settings)
    return {
        "shape": list(grid.shape),
        "spacing_mm": list(grid.spacing_mm),
        "affine": grid.affine.tolist(),
        **content,
    }


def _content(phantom: "Phantom", settings: Settings) -> dict[str, Any]:
    """Of the whole phantom; `imaged` is the part that a run would take."""
    import numpy as np

    from napari_microwave.model.phantoms.regions import select_region
    from napari_microwave.model.phantoms.tissues import Tissue

    content: dict[str, Any] = {"name": phantom.name, "credit": phantom.credit}
    if phantom.tissues is not None:
        counts = {t.key: int(np.count_nonzero(phantom.tissues == t.value)) for t in Tissue}
        content["tissue_voxels"] = {key: count for key, count in counts.items() if count}
    else:
        volumes = phantom.properties(
            background=settings.background_permittivity,
            background_conductivity=settings.background_conductivity,
            frequency_ghz=settings.frequency_ghz,
        )
        for name, volume in zip(("permittivity", "conductivity"), volumes, strict=True):
            # Through text, a float32 of 1.6 stays 1.6.
            content[f"{name}_range"] = [float(str(volume.min())), float(str(volume.max()))]
        if phantom.imaginary or any(curve.is_dispersive for curve in phantom.curves):
            content["frequency_ghz"] = settings.frequency_ghz
    part = select_region(phantom, settings.breast, settings.crop)
    if part.region:
        content["imaged"] = part.region
    return content | ({"warnings": list(part.notes)} if part.notes else {})
