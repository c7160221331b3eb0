"""The commands that look at files: `info`, `beamform`, `difference`, `export`, `figure`, `score`.

The readers of scans, and a solver through `imaging`, are slow to import. So they are loaded only
where a scan is read, checked or imaged.
"""

import json
import sys
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_microwave.analysis import differences, scores
from napari_microwave.cli.common import (
    chosen_settings,
    given_keys,
    named_keys,
    open_scan,
    say,
    tabulate,
    warn,
)
from napari_microwave.errors import InputError
from napari_microwave.io import outputs
from napari_microwave.io.figures import FigureOptions, plot, save_figure
from napari_microwave.io.liquids import described_fit, is_probe_table
from napari_microwave.io.phantoms.formats import HDF5_SUFFIXES
from napari_microwave.io.results import load_result, load_truth, result_file
from napari_microwave.io.summary import NOT_EXPLAINED, radar_outcome, read_truth, score_known
from napari_microwave.io.toml_files import is_scanner_path, read_scanner
from napari_microwave.model.phantoms.regions import select_region
from napari_microwave.model.phantoms.tissues import AmbiguousLabels, NoVoxelSize, Tissue
from napari_microwave.model.phantoms.voxels import VoxelGrid
from napari_microwave.results import Result
from napari_microwave.runs.choices import READING, assigned, idle_warnings
from napari_microwave.schema import require
from napari_microwave.settings import Settings


def info(arguments: Namespace) -> None:
    """Describes a scanner, a scan, a dielectric probe's table or a phantom."""
    from napari_microwave.io.scans.loading import is_scan_path
    from napari_microwave.runs.placing import place

    source = arguments.source
    if is_scanner_path(source):
        described = _of_scanner(read_scanner(source))
    elif arguments.empty or arguments.antennas or arguments.liquid or is_scan_path(source):
        described = _of_scan(arguments)
    elif is_probe_table(source):
        settings = chosen_settings(arguments, Settings.from_preset("scanner"))
        described = described_fit(source, settings.band_ghz, settings.frequency_ghz)
    else:
        described = _of_phantom(source, settings := chosen_settings(arguments))
        if settings.scanner:
            medium = place(source, settings)  # raises for a phantom that does not fit into it
            described |= _of_scanner(medium.scene.scanner) | {"notes": medium.notes}
    if arguments.json:
        say(json.dumps(described))
        return
    for key, value in described.items():
        if key in ("notes", "findings", "warnings"):
            value = "".join(f"\n  {sentence}" for sentence in value) or "none"
        say(f"{key}: {value}")


def _of_scanner(scanner: Any) -> dict[str, Any]:
    """The size of a scanner, in a sentence."""
    size = " x ".join(f"{mm:.0f}" for mm in np.ptp(scanner.bounds_mm, axis=0))
    counts = f"{len(scanner.antennas)} antennas and {len(scanner.solids)} solids"
    patient = "a" if scanner.patient else "no"
    return {"scanner": f"{counts} within {size} mm, with {patient} patient"}


def _of_grid(grid: VoxelGrid) -> dict[str, Any]:
    affine = grid.affine.tolist()
    return {"shape": list(grid.shape), "spacing_mm": list(grid.spacing_mm), "affine": affine}


def _of_scan(arguments: Namespace) -> dict[str, Any]:
    """A scan that cannot be reconstructed is still described, with the reason as its finding."""
    from napari_microwave.analysis.findings import findings
    from napari_microwave.cli.imaging import scan_job
    from napari_microwave.io.scans.loading import NeedsEmpty, RadarOnly
    from napari_microwave.runs.forecast import forecast

    file, described = open_scan(arguments, arguments.source), dict[str, Any]()
    if scan := file.scan:
        described = {
            "antennas": len(np.unique(scan.channels)),
            "channels": len(scan.channels),
            "frequencies": len(scan.frequencies_ghz),
            "band_ghz": scan.frequencies_ghz[[0, -1]].tolist(),
            "dimensions": 2 if scan.flat else 3,
        }
    try:
        data, settings, _, warnings, notes = scan_job(arguments, file)
    except (NeedsEmpty, RadarOnly) as error:
        notes = file.remarks + file.spectra().notes
        return described | {"notes": notes, "findings": [str(error)]}
    scene = data.scene
    if scene.flat and scan:  # the preset ring makes it so
        described["dimensions"] = 2
    if scene.scanner:  # the forecast refuses what would not fit, before the checks solve it
        described |= _of_scanner(scene.scanner) | {"forecast": str(forecast(data, settings))}
    if data.views:
        described["views"] = [view.source.name for view in data.views]
        described["receivers"] = [len(view.positions_mm) for view in data.views]
        described["walls"] = scene.walls
    return described | {
        "background_permittivity": scene.background,
        "background_conductivity": scene.background_conductivity,
        **_of_grid(scene.voxels),
        "notes": notes,
        "findings": [*warnings, *findings(data, settings)],
    }


def _of_phantom(source: str, settings: Settings) -> dict[str, Any]:
    """The whole phantom, and as `imaged` the part that a run would take.

    A file that lacks a voxel size, or whose numbers lack a meaning, still has a shape.
    """
    from napari_microwave.runs.placing import read_phantom

    try:
        phantom = read_phantom(source, settings.changed(breast="whole", crop=None))
    except NoVoxelSize as error:
        described = _of_phantom(source, settings.changed(voxel_mm=1, breast="whole"))
        warnings = [*described.get("warnings", []), str(error)]
        return described | {"spacing_mm": None, "affine": None, "warnings": warnings}
    except AmbiguousLabels as error:
        if settings.labels is not None:
            raise
        described, notes = _of_grid(error.grid) | {"labels": str(error)}, error.warnings
        return described | ({"warnings": notes} if notes else {})
    described = _of_grid(phantom.grid) | {"name": phantom.name, "credit": phantom.credit}
    if phantom.tissues is not None:
        counts = {t.key: int(np.count_nonzero(phantom.tissues == t.value)) for t in Tissue}
        described["tissue_voxels"] = {key: count for key, count in counts.items() if count}
    else:
        liquid = settings.model_dump(include={"background_conductivity", "frequency_ghz"})
        volumes = phantom.properties(background=settings.background_permittivity, **liquid)
        for name, volume in zip(("permittivity", "conductivity"), volumes, strict=True):
            # Through text, a float32 of 1.6 stays 1.6.
            described[f"{name}_range"] = [float(str(volume.min())), float(str(volume.max()))]
        if phantom.imaginary or any(curve.poles for curve in phantom.curves):
            described["frequency_ghz"] = settings.frequency_ghz
    part = select_region(phantom, settings.breast, settings.crop)
    more = {"imaged": part.region, "warnings": part.notes}
    return described | {key: value for key, value in more.items() if value}


def beamform(arguments: Namespace) -> None:
    """Writes the folder of a scan's radar image."""
    from napari_microwave.runs import analyses
    from napari_microwave.simulation.scenes import in_scanner

    file = open_scan(arguments, arguments.source)
    scan, folder = file.spectra(), arguments.out
    outputs.claim_folder(folder, arguments.overwrite, is_radar=True)
    say(*file.remarks)
    settings = in_scanner(file.settings, file.scanner)
    image = analyses.beamform(scan, settings)
    warnings = idle_warnings(None, file.settings, settings, file.defaults, named_keys(arguments))
    is_given = given_keys(arguments) & {"background_permittivity", "permittivity_sweep"}
    if not (file.knows_liquid or is_given):
        warnings.append(
            f"ε = {image.permittivity:g} is the preset's, not the file's. Give yours with --set "
            "background_permittivity=…, or have it found with --set permittivity_sweep=3,20."
        )
    image = replace(image, warnings=(*warnings, *image.warnings))
    outputs.write_radar(folder, image, settings, file.credit)
    say(radar_outcome(image))
    say(f"The image is in {folder}; overview.png shows it. It is an intensity, not a permittivity.")
    warn(image.warnings)


def difference(arguments: Namespace) -> None:
    """Writes the change between two inputs. A scan is imaged into DIR/earlier or DIR/later."""
    folder = arguments.out
    sources = {"earlier": arguments.earlier, "later": arguments.source}
    files = {name: file for name, source in sources.items() if (file := _result_in(source))}
    scans = {name: source for name, source in sources.items() if name not in files}
    options = "empty", "antennas", "liquid", "known", "known_object", "preset"
    if not scans and (any(map(vars(arguments).get, options)) or given_keys(arguments)):
        raise InputError(
            "Both are results already, so the options for scans and settings would do nothing. "
            "Leave them out, or give the scans."
        )
    # Both inputs are read before either is imaged, so that a bad one costs no time.
    results = {name: load_result(file) for name, file in files.items()}
    inputs = {file.resolve().parent for file in files.values()}
    free = {name for name in sources if (folder / name).resolve() not in inputs}
    problem = f"{folder}: it holds the result, and the scan's image would replace it."
    require(free >= scans.keys(), f"{problem} Choose another --out.")
    outputs.claim_folder(folder, arguments.overwrite)
    for name in files.keys() & free:
        outputs.refuse_earlier_outputs(folder / name, arguments.overwrite)
    if scans:
        from napari_microwave.cli.imaging import change_of_scans

        found, current = change_of_scans(arguments, scans, results, folder)
    else:
        found, current = differences.difference(results["later"], results["earlier"]), []
    # An image that an earlier difference left here must not pass for one of these inputs.
    for stale in (folder / name for name in free if arguments.overwrite and name not in current):
        if stale.is_dir() and not stale.is_symlink():
            from napari_microwave.cli.imaging import discard_image

            discard_image(stale)
    outputs.write_difference(folder, found, sources, arguments.overwrite)
    say(found.outcome(), f"The change is in {folder}; overview.png shows it.")
    warn(found.warnings)
    trusted = "Both images explain their data, and they are comparable."
    if found.findings is not None:
        trusted = "The earlier image explains its data, and the scans are comparable."
    say(trusted if found.explained else differences.NOT_TRUSTED)


def _result_in(source: str) -> Path | None:
    """The file of a result, or None for a scan."""
    from napari_microwave.io.scans.loading import is_scan_path

    path, file = Path(source).expanduser(), result_file(source)
    if not (path.is_dir() and file.exists()) and is_scan_path(source):
        return None
    if path.exists() and not (file.is_file() and file.suffix.lower() in HDF5_SUFFIXES):
        raise InputError(
            f"{source}: it is neither a result nor a scan. Give the folder of a finished "
            "`reconstruct` or `run`, or its result.h5."
        )
    return file


def export(arguments: Namespace) -> None:
    """Writes one file of a result, and says if its image cannot be trusted."""
    result, truth = load_result(arguments.source), load_truth(arguments.source)
    quantity, overwrite = arguments.quantity, arguments.overwrite
    outputs.export(result, arguments.out, truth=truth, quantity=quantity, overwrite=overwrite)
    say(f"Wrote {arguments.out}", *_caveats(result))


def figure(arguments: Namespace) -> None:
    """Draws chosen panels. --quantity always has a value, so this never gives the overview."""
    path, truth = Path(arguments.source).expanduser(), None
    options = {k: v for k in FigureOptions.model_fields if (v := getattr(arguments, k)) is not None}
    if (path / outputs.INTENSITY).is_file():
        subject: Any = outputs.read_radar(path)
    else:
        subject, truth = load_result(path), load_truth(path)
    if truth:  # a phantom lies along its array's axes, as in the window
        options.setdefault("origin_mm", (0, 0, 0))
    drawn = plot(subject, arguments.truth or truth, arguments.second, **options)
    save_figure(arguments.out, drawn, arguments.overwrite)
    say(f"Wrote {arguments.out}")


def score(arguments: Namespace) -> None:
    """Prints an image's scores against a given truth, or else its own."""
    result, source = load_result(arguments.source), arguments.truth or load_truth(arguments.source)
    reading = assigned(Settings(breast="whole"), arguments.set).model_dump(include=READING)
    if not (truth := read_truth(source, result, **reading)):
        raise InputError(f"{arguments.source}: it holds no truth. Give one with --truth.")
    found = (score_known if arguments.truth else scores.score)(result.final, truth)
    if arguments.json:
        say(json.dumps(found))
    else:
        tabulate(found)
    for caveat in _caveats(result):
        print(caveat, file=sys.stderr if arguments.json else sys.stdout)


def _caveats(result: Result) -> list[str]:
    """Why an image must not be taken as it is, if there is a reason."""
    if not result.final.stopped:
        return ["INCOMPLETE: the run was interrupted before this image was final. Resume it."]
    return [NOT_EXPLAINED] if result.explained is False else []
