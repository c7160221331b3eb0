"""The command `difference`."""

import os
from argparse import Namespace
from pathlib import Path

from napari_microwave.cli.options import given_keys
from napari_microwave.cli.terminal import say, warned
from napari_microwave.diagnostics import differences
from napari_microwave.errors import InputError
from napari_microwave.io.phantoms.formats import HDF5_SUFFIXES
from napari_microwave.io.results.folders import claim_difference, write_difference
from napari_microwave.io.results.stored import load_result
from napari_microwave.io.results.summary import read_summary
from napari_microwave.io.scans.loading import is_scan_path
from napari_microwave.results import Result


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
    if scans := [name for name in sources if name not in results]:
        results |= _imaged(arguments, scans, folder, like=next(iter(results.values()), None))

    found = differences.difference(results["later"], results["earlier"])
    write_difference(folder, found, sources, arguments.overwrite)
    say(f"{found.outcome()}\nThe change is in {folder}; overview.png shows it.")
    trusted = "Both images explain their data, and they are comparable."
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


def _imaged(
    arguments: Namespace, names: list[str], folder: Path, like: Result | None
) -> dict[str, Result]:
    """Reconstructs each scan into a folder of its name, unless just that was done before."""
    from napari_microwave.cli.imaging import image  # loads the solver
    from napari_microwave.cli.scans import open_file, prepared
    from napari_microwave.runs.record import Record, deciding_settings
    from napari_microwave.runs.run import is_unfinished

    scans = [prepared(arguments, *open_file(arguments, getattr(arguments, n), like)) for n in names]
    for name, opened in zip(names, scans, strict=True):
        say(f"The {name} scan:")
        own, record = folder / name, Record.of(opened.measurements, opened.settings)
        summary = read_summary(own / "summary.json") or {}
        if (
            summary.get("inputs") == record.inputs
            and not is_unfinished(own)
            and deciding_settings(load_result(own / "result.h5").settings) == record.settings
        ):
            say(f"Its image is in {own} already.")
        else:
            image(opened, own, arguments.overwrite)
    return {name: load_result(folder / name / "result.h5") for name in names}
