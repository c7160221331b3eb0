"""The commands that solve nothing: `info`, `settings`, `export` and `score`."""

import json
import shutil
import sys
import textwrap
from argparse import Namespace
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Any

from napari_microwave.cli.options import chosen_phantom, chosen_settings
from napari_microwave.cli.terminal import tabulated
from napari_microwave.errors import InputError
from napari_microwave.runs.choices import as_toml, assigned
from napari_microwave.settings import Settings
from napari_microwave.settings.presets import PRESETS

if TYPE_CHECKING:
    from napari_microwave.model.phantoms.phantom import Phantom
    from napari_microwave.results import Result


def info(arguments: Namespace) -> None:
    from napari_microwave.cli.scans import described_liquid, described_scan, scanner_summary
    from napari_microwave.io.liquids import is_probe_table
    from napari_microwave.io.scans.loading import is_scan_path
    from napari_microwave.io.toml_files import is_scanner_path, read_scanner

    if is_scanner_path(arguments.phantom):
        described: dict[str, Any] = {"scanner": scanner_summary(read_scanner(arguments.phantom))}
    elif (
        arguments.empty or arguments.antennas or arguments.liquid or is_scan_path(arguments.phantom)
    ):
        described = described_scan(arguments)
    elif is_probe_table(arguments.phantom):
        described = described_liquid(arguments)
    else:
        chosen = chosen_settings(arguments)
        described = _described(arguments.phantom, chosen)
        if chosen.scanner is not None:
            described |= _in_scanner(arguments.phantom, chosen)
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
    from napari_microwave.io.results.stored import load_result, load_truth

    path = result_file(arguments.file)
    result, truth = load_result(path), load_truth(path)
    outputs.export(
        result, arguments.out, truth=truth, quantity=arguments.quantity,
        overwrite=arguments.overwrite,
    )  # fmt: skip
    print(f"Wrote {arguments.out}")
    if caveat := _caveat(result):
        print(caveat)


def score(arguments: Namespace) -> None:
    from napari_microwave.analysis import scores
    from napari_microwave.io.results.stored import load_result, load_truth
    from napari_microwave.io.results.truths import read_truth, score_known

    path = result_file(arguments.file)
    result = load_result(path)
    if arguments.truth is not None:
        reading = assigned(Settings(breast="whole"), arguments.set)
        found = score_known(result.final, read_truth(arguments.truth, result, reading))
    elif (truth := load_truth(path)) is not None:
        found = scores.score(result.final, truth)
    else:
        raise InputError(f"{path}: it holds no truth. Give one with --truth.")
    print(json.dumps(found) if arguments.json else "\n".join(tabulated(found)))
    if caveat := _caveat(result):
        print(caveat, file=sys.stderr if arguments.json else sys.stdout)


def result_file(source: str) -> Path:
    path = Path(source).expanduser()
    if (path / "unfinished").is_dir() and not (path / "result.h5").exists():
        raise InputError(f"{path}: its run is unfinished, and has no image yet. Resume it.")
    return path / "result.h5" if path.is_dir() else path


def _caveat(result: "Result") -> str:
    from napari_microwave.io.results.summary import NOT_EXPLAINED

    if not result.final.stopped:
        return "INCOMPLETE: the run was interrupted before this image was final. Resume it."
    return NOT_EXPLAINED if result.explained is False else ""


def _described(source: str, settings: Settings) -> dict[str, Any]:
    from napari_microwave.io.phantoms.loading import load_grid, load_phantom
    from napari_microwave.model.phantoms.tissues import NoVoxelSize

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
        grid, notes = load_grid(source, **reading)
        content: dict[str, Any] = {"labels": str(error)} | ({"warnings": notes} if notes else {})
    else:
        grid, content = phantom.grid, _content(phantom, settings)
    return {
        "shape": list(grid.shape),
        "spacing_mm": list(grid.spacing_mm),
        "affine": grid.affine.tolist(),
        **content,
    }


def _in_scanner(source: str, settings: Settings) -> dict[str, Any]:
    """Raises for a phantom that does not fit into it."""
    from napari_microwave.cli.scans import scanner_summary
    from napari_microwave.runs.placing import place

    medium = place(chosen_phantom(source, settings), settings)
    assert medium.scene.scanner is not None
    return {"scanner": scanner_summary(medium.scene.scanner), "notes": list(medium.notes)}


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
