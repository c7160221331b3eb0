"""The commands `run`, `simulate` and `reconstruct`."""

from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from napari_microwave.cli.options import chosen_phantom, chosen_settings, named_keys
from napari_microwave.cli.scans import Opened, open_file, prepared
from napari_microwave.cli.terminal import Bar, interruptible, say, tabulated, warned
from napari_microwave.errors import Cancelled
from napari_microwave.inversion.iterates import Iterate
from napari_microwave.io.results.summary import verdict_lines
from napari_microwave.io.scans.native import claim_measurements, save_measurements
from napari_microwave.io.scans.touchstone import is_touchstone
from napari_microwave.io.writing import WriteError
from napari_microwave.model.medium import Medium
from napari_microwave.model.phantoms.phantom import Phantom
from napari_microwave.model.scene import frequency_ghz
from napari_microwave.runs import computing
from napari_microwave.runs.blanks import simulated_antennas
from napari_microwave.runs.command_line import scan_command
from napari_microwave.runs.effects import Effects
from napari_microwave.runs.forecast import forecast
from napari_microwave.runs.run import Run
from napari_microwave.settings import Settings
from napari_microwave.settings.objects import in_scanner
from napari_microwave.solvers.cluster import Scheduler
from napari_microwave.survey.measurements import Measurements
from napari_microwave.survey.positioning import placement_findings


@dataclass(frozen=True)
class _Trial:
    """A phantom that is placed and ready to be simulated."""

    medium: Medium
    settings: Settings
    credit: str
    effects: Effects
    warnings: list[str]
    preamble: list[str]  # the lines to print first, with the warnings


def run(arguments: Namespace) -> None:
    trial = _trial(arguments)
    with Run(
        arguments.out, trial.medium, trial.settings, credit=trial.credit, notes=trial.warnings,
        effects=trial.effects, overwrite=arguments.overwrite,
    ) as started:  # fmt: skip
        _conduct(started, trial.preamble)


def simulate(arguments: Namespace) -> None:
    trial = _trial(arguments)
    medium, settings, effects = trial.medium, trial.settings, trial.effects
    array = None if settings.sources == "plane_waves" else simulated_antennas(medium, settings)
    ports = None if array is None else array.ports.tolist()
    path = claim_measurements(arguments.out, ports, arguments.overwrite)
    say(*trial.preamble)
    with interruptible() as cancelled, Bar("Simulating") as bar:
        bar.show(0)
        data = computing.simulate(medium, settings, progress=bar.show, cancelled=cancelled)
    save_measurements(
        path, data, settings=settings, credit=trial.credit, overwrite=arguments.overwrite
    )
    idle = warned(effects.input_warnings(trial.warnings))
    say(*idle, f"The measurements are in {path}")
    if is_touchstone(path):
        say("Touchstone holds neither the liquid nor any setting, so reconstruct it like this:")
        say(f"  {scan_command(path, settings)}")


def reconstruct(arguments: Namespace) -> None:
    opened = prepared(arguments, *open_file(arguments, arguments.file))
    image(opened, arguments.out, arguments.overwrite)


def image(opened: Opened, folder: str | Path, overwrite: bool) -> None:
    data, settings = opened.measurements, opened.settings
    outlook, warnings = _outlook(data, settings)
    say(*opened.notes, *outlook)
    warnings = [*opened.warnings, *opened.findings, *warnings]
    with Run(
        folder, data, settings, credit=opened.credit, notes=warnings, effects=opened.effects,
        overwrite=overwrite,
    ) as started:  # fmt: skip
        _conduct(started, warned(warnings))


def complete(started: Run, cancelled: Callable[[], bool]) -> None:
    """Takes a run to its end, with progress bars."""
    if started.resumed:
        say(f"Resuming the unfinished run in {started.folder}")
    elif started.restarted:
        say(f"Starting the unfinished run in {started.folder} again")
    with Bar("Simulating") as bar:
        if started.truth is not None and not started.resumed:
            bar.show(0)
        started.measurements(progress=bar.show, cancelled=cancelled)
    with Bar("Reconstructing") as bar:
        for iterate in started.iterates(cancelled=cancelled):
            bar.show(iterate.progress, _position(iterate), milestone=bool(iterate.stage_ended))


def _trial(arguments: Namespace) -> _Trial:
    settings = chosen_settings(arguments)
    effects = Effects(settings, named_keys(arguments))
    phantom, medium = effects.placed(partial(chosen_phantom, arguments.phantom))
    outlook, warnings = _outlook(medium, settings)
    warnings = [*phantom.notes, *warnings]
    preamble = [_described(phantom), *outlook, *warned(warnings)]
    return _Trial(
        medium,
        in_scanner(settings, medium.scene.scanner),
        phantom.credit,
        effects,
        warnings,
        preamble,
    )


def _conduct(started: Run, notes: list[str]) -> None:
    if (address := started.result.settings.scheduler) is not None:
        Scheduler(address, lambda: False).close()  # a wrong address must not cost a simulation
    say(*notes)
    try:
        with interruptible() as cancelled:
            complete(started, cancelled)
    except Cancelled:
        kept = f"The last iterate is in {started.folder}. " if started.summary else ""
        raise Cancelled(f"{kept}Repeat the command to resume.") from None
    except WriteError as error:
        raise WriteError(f"{error} The same command resumes the run.") from error
    summary = started.summary
    assert summary is not None
    numbers = {"residual_over_noise": summary["residual_over_noise"], **(summary["scores"] or {})}
    say(f"Stopped because {summary['stopped']}.", *tabulated(numbers))
    say(f"The results are in {started.folder}; overview.png shows them.")
    say(*verdict_lines(summary))


def _described(phantom: Phantom) -> str:
    shape = " x ".join(map(str, phantom.grid.shape))
    name = f"{phantom.name}, {phantom.region}" if phantom.region else phantom.name
    return f"{name}: {shape} voxels. {phantom.credit}".strip()


def _outlook(subject: Medium | Measurements, settings: Settings) -> tuple[list[str], list[str]]:
    """What to expect, and warnings. Raises for a run that cannot work."""
    expected = forecast(subject, settings)
    frequency = frequency_ghz(settings.omega, subject.scene.background)
    lit = f"ω = {settings.omega:g} ({frequency:.2g} GHz), views {' '.join(settings.views)}"
    if not (settings.sources == "plane_waves" if isinstance(subject, Medium) else subject.views):
        lit = f"antennas, on a mesh of {settings.sampling_mm:.3g} mm"
    warnings = list(expected.warnings)
    if isinstance(subject, Medium) and settings.sources != "plane_waves":
        warnings += placement_findings(simulated_antennas(subject, settings), subject)
    return [f"Preset {settings.preset}, {lit}", f"Forecast: {expected}"], warnings


def _position(iterate: Iterate) -> str:
    ratio = iterate.residual_over_noise
    fit = f"misfit {iterate.misfit:.3g}" if ratio is None else f"residual {ratio:.3f} x noise"
    return f"mesh {iterate.level}, stage {iterate.stage + 1}, iteration {iterate.iteration}, {fit}"
