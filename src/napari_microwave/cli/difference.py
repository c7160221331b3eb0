"""The command `difference`."""

import os
from argparse import Namespace
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from napari_microwave.analysis import differences
from napari_microwave.cli.options import given_keys
from napari_microwave.cli.terminal import interruptible, say, warned
from napari_microwave.errors import InputError
from napari_microwave.io.phantoms.formats import HDF5_SUFFIXES
from napari_microwave.io.results.folders import claim_difference, write_difference
from napari_microwave.io.results.outputs import discard_outputs, refuse_earlier_outputs
from napari_microwave.io.results.stored import load_result
from napari_microwave.io.results.summary import FORMAT_VERSION, read_summary
from napari_microwave.io.scans.loading import is_scan_path
from napari_microwave.results import Result

if TYPE_CHECKING:
    from napari_microwave.cli.scans import Opened


def difference(arguments: Namespace) -> None:
    folder = Path(arguments.out).expanduser()
    sources = {"later": arguments.later, "earlier": arguments.earlier}
    stored = {name: _result_file(source) for name, source in sources.items()}
    options = (
        arguments.empty,
        arguments.antennas,
        arguments.liquid,
        arguments.known or arguments.known_object,
        arguments.preset,
        given_keys(arguments),
    )
    if all(stored.values()) and any(options):
        raise InputError(
            "Both are results already, so the options for scans and settings would do nothing. "
            "Leave them out, or give the scans."
        )
    # Both inputs are read before either is imaged, so that a bad one costs no time.
    results = {name: load_result(path) for name, path in stored.items() if path}
    taken = {(folder / name).resolve() for name in sources.keys() - results.keys()}
    for path in filter(None, stored.values()):
        if path.resolve().parent in taken:
            raise InputError(f"{path}: the scan's image would replace it. Choose another --out.")
    claim_difference(folder, arguments.overwrite)
    inputs = {path.resolve().parent for path in filter(None, stored.values())}
    others = [folder / name for name in results if (folder / name).resolve() not in inputs]
    if not arguments.overwrite:
        for other in others:
            refuse_earlier_outputs(other)
    if len(results) < len(sources):
        found = _of_scans(arguments, results, folder)
    else:
        found = differences.difference(results["later"], results["earlier"])
    _discard(others if arguments.overwrite else [])
    write_difference(folder, found, sources, arguments.overwrite)
    say(f"{found.outcome()}\nThe change is in {folder}; overview.png shows it.")
    trusted = "Both images explain their data, and they are comparable."
    if found.findings is not None:
        trusted = "The earlier image explains its data, and the scans are comparable."
    verdict = trusted if found.explained else differences.NOT_TRUSTED
    say(*warned(found.warnings), verdict)


def _result_file(source: str) -> Path | None:
    """None for a scan."""
    path = Path(source).expanduser()
    if os.path.lexists(path / "result.h5"):
        return path / "result.h5"
    if is_scan_path(source):
        return None
    if os.path.lexists(path) and not (path.is_file() and path.suffix.lower() in HDF5_SUFFIXES):
        raise InputError(
            f"{source}: it is neither a result nor a scan. Give the folder of a finished "
            "`reconstruct` or `run`, or its result.h5."
        )
    return path


def _of_scans(
    arguments: Namespace, results: dict[str, Result], folder: Path
) -> differences.Difference:
    """With two scans their difference is fitted. Failing that, two images are subtracted."""
    from napari_microwave.analysis.changes import Unpaired
    from napari_microwave.cli.scans import open_file, prepared  # loads the solver
    from napari_microwave.runs.resolution import scan_difference
    from napari_microwave.runs.run import is_unfinished

    like = next(iter(results.values()), None)
    scans = {
        name: prepared(arguments, *open_file(arguments, getattr(arguments, name), like))
        for name in ("earlier", "later")
        if name not in results
    }
    later = folder / "later"
    is_stale = "later" in scans and not _image_of(scans["later"], later)
    if is_stale and not (arguments.overwrite or is_unfinished(later)):
        refuse_earlier_outputs(later)
    for name, opened in scans.items():
        results[name] = _imaged(opened, folder / name, arguments.overwrite)
        if len(results) == 1 and opened.measurements.scan is not None:
            say("Fitting the difference of the scans.")
            both = scans["later"].measurements, opened.measurements
            try:
                with interruptible() as cancelled:
                    found = scan_difference(*both, results[name], cancelled=cancelled)
                _discard([later] if is_stale and arguments.overwrite else [])
                return found
            except Unpaired as reason:
                say(f"{reason.cause} So both are imaged, and the images are subtracted.")
    return differences.difference(results["later"], results["earlier"])


def _imaged(opened: "Opened", folder: Path, overwrite: bool) -> Result:
    """Reconstructs a scan, unless this release did just that before."""
    from napari_microwave.cli.imaging import image

    say(f"The {folder.name} scan:")
    summary = _image_of(opened, folder)
    if summary and summary["format_version"] == FORMAT_VERSION:
        say(f"Its image is in {folder} already.")
    else:
        image(opened, folder, overwrite or summary is not None)
    return load_result(folder / "result.h5")


def _image_of(opened: "Opened", folder: Path) -> dict[str, Any] | None:
    """The summary of the run in `folder`, if that is the finished image of just this scan."""
    from napari_microwave.runs.record import Record, deciding_settings
    from napari_microwave.runs.run import is_unfinished

    record = Record.of(opened.measurements, opened.settings)
    summary = read_summary(folder / "summary.json") or {}
    paths = dict.fromkeys(record.files)  # the inputs hold their content, however they were named
    is_same = (
        summary.get("inputs") == record.inputs
        and not is_unfinished(folder)
        and deciding_settings(load_result(folder / "result.h5").settings) | paths
        == record.settings | paths
    )
    return summary if is_same else None


def _discard(folders: list[Path]) -> None:
    """Removes the images that an earlier difference made, and no file of the user's."""
    for folder in folders:
        if folder.is_dir() and not folder.is_symlink():
            from napari_microwave.runs.run import discard_working_files  # loads the solver

            discard_working_files(folder)
            discard_outputs(folder)
            with suppress(OSError):
                folder.rmdir()
