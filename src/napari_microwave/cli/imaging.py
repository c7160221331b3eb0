"""Commands that solve: `run`, `simulate`, `s-parameters`, `reconstruct`, `study`, `training-set`.

`info` and `difference` come here too where they are given scans.
"""

from argparse import Namespace
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from itertools import groupby
from pathlib import Path

import numpy as np

from napari_microwave.analysis.changes import Unpaired
from napari_microwave.analysis.differences import Difference, difference
from napari_microwave.analysis.findings import findings
from napari_microwave.cli.common import (
    Bar,
    chosen_settings,
    given_keys,
    has_own_array,
    interruptible,
    named_keys,
    open_scan,
    say,
    tabulate,
    warn,
)
from napari_microwave.errors import Cancelled, InputError
from napari_microwave.io.outputs import discard_outputs, write_outputs
from napari_microwave.io.results import load_result
from napari_microwave.io.scans.formats import is_touchstone
from napari_microwave.io.scans.loading import MeasurementFile
from napari_microwave.io.scans.native import claim_measurements, save_measurements
from napari_microwave.io.scans.touchstone import write_network
from napari_microwave.io.summary import FORMAT_VERSION, NOT_EXPLAINED
from napari_microwave.io.toml_files import read_scanner
from napari_microwave.io.writing import WriteError, claim
from napari_microwave.model.medium import Medium
from napari_microwave.model.scene import frequency_ghz
from napari_microwave.results import Result
from napari_microwave.runs import computing, empty_scanner, training
from napari_microwave.runs.analyses import scan_difference
from napari_microwave.runs.batches import (
    Case,
    Job,
    finished_summary,
    read_study,
    run_cases,
    was_run_on,
    write_report,
)
from napari_microwave.runs.choices import LIQUID, assigned, idle_warnings, scan_command
from napari_microwave.runs.forecast import forecast
from napari_microwave.runs.placing import blank_measurements, place, read_phantom
from napari_microwave.runs.record import Record, deciding_settings
from napari_microwave.runs.run import Run, discard_working_files, refuse_finished_run
from napari_microwave.schema import require
from napari_microwave.settings import Settings, presets
from napari_microwave.simulation.scenes import in_scanner
from napari_microwave.solvers.cluster import Scheduler


def run(arguments: Namespace) -> None:
    """Simulates a phantom's data, and images them."""
    job = _phantom_job(arguments.source, chosen_settings(arguments), named_keys(arguments))
    _image(job, arguments.out, arguments.overwrite)


def reconstruct(arguments: Namespace) -> None:
    """Images the data in a file."""
    job = scan_job(arguments, open_scan(arguments, arguments.source))
    _image(job, arguments.out, arguments.overwrite)


def simulate(arguments: Namespace) -> None:
    """Writes a phantom's data. A name that cannot be written is refused first."""
    job = _phantom_job(arguments.source, chosen_settings(arguments), named_keys(arguments))
    medium, settings, credit, *_ = job
    scan = blank_measurements(medium, settings).scan
    path = claim_measurements(arguments.out, scan and [*scan.antennas.ports], arguments.overwrite)
    _announce(job)
    with interruptible() as cancelled, Bar("Simulating") as bar:
        bar.show(0)
        data = computing.simulate(medium, settings, progress=bar.show, cancelled=cancelled)
    save_measurements(path, data, settings=settings, credit=credit, overwrite=arguments.overwrite)
    say(f"The measurements are in {path}")
    if is_touchstone(path):
        say("Touchstone holds neither the liquid nor any setting, so reconstruct it like this:")
        say(f"  {scan_command(path, settings)}")


def s_parameters(arguments: Namespace) -> None:
    """Writes the S-matrix of an empty scanner. A name that cannot be written is refused first."""
    settings = assigned(Settings(), arguments.set)
    (low, high), path = arguments.band_ghz or settings.simulated_band_ghz, arguments.out
    suffix = f".s{len(read_scanner(arguments.source).antennas)}p"
    require(path.suffix.lower() == suffix, f"{path}: this scanner needs {path.stem}{suffix}.")
    claim(path, arguments.overwrite)
    count = 101 if arguments.count is None else arguments.count
    ghz = np.linspace(low, high, np.clip(count, 0, empty_scanner.MOST_FREQUENCIES + 1)).round(9)
    with interruptible() as cancelled, Bar("Solving") as bar:
        bar.show(0)
        network = empty_scanner.s_parameters(
            arguments.source, ghz, settings, progress=bar.show, cancelled=cancelled
        )
    write_network(path, network, arguments.overwrite)
    say(f"Wrote {path}")


def _phantom_job(source: str, settings: Settings, named: Iterable[str] = ()) -> Job:
    """The job of simulating and imaging a phantom. The user has `named` some of the settings."""
    with Bar("Downloading") as bar:
        phantom = read_phantom(source, settings, progress=bar.download)
    medium = place(phantom, settings)
    phantom, used = phantom.noting(*medium.notes), in_scanner(settings, medium.scene.scanner)
    notes = *phantom.notes, *idle_warnings(phantom, settings, used, named=named)
    name = ", ".join(filter(None, [phantom.name, phantom.region]))
    line = f"{name}: {' x '.join(map(str, phantom.grid.shape))} voxels. {phantom.credit}"
    return Job(medium, used, phantom.credit, notes, (line.strip(),))


def scan_job(arguments: Namespace, file: MeasurementFile) -> Job:
    """The job of imaging an open file."""
    data = file.measurements(file.settings)
    used = file.decided(data, file.settings)
    named = named_keys(arguments) | given_keys(arguments) & {*LIQUID}
    notes = idle_warnings(data, file.settings, used, file.defaults, named)
    if data.scan is None:
        receivers = sum(len(view.positions_mm) for view in data.views)
        walls = "open space" if data.scene.walls == "absorbing" else "Neumann boundaries"
        line = f"{file.path}: {receivers:,} receivers in all, and {walls}"
        if arguments.empty or arguments.antennas:
            notes.append("The file holds plane waves, so --empty and --antennas do nothing.")
    else:
        liquid = {key: getattr(used, key) for key in LIQUID[:2]}
        line = "The liquid has ε = {:g} and σ = {:g} S/m.".format(*liquid.values())
        is_stated = file.knows_liquid and not arguments.preset or file.scanner or arguments.liquid
        assumed = " ".join(f"--set {key}=…" for key in liquid if key not in named)
        if assumed and not is_stated:
            line += f" The file does not say that; it is the preset's. Give yours with {assumed}"
    return Job(data, used, file.credit, tuple(notes), (*file.remarks, line))


def _announce(job: Job) -> tuple[str, ...]:
    """Prints what to expect of a job, and returns all its warnings. Raises if it cannot work."""
    source, settings, _, notes, lines = job
    expected, is_simulated = forecast(source, settings), isinstance(source, Medium)
    lit = f"antennas, on a mesh of {settings.sampling_mm:.3g} mm"
    if settings.sources == "plane_waves" if is_simulated else source.views:
        ghz = frequency_ghz(settings.omega, source.scene.background)
        lit = f"ω = {settings.omega:g} ({ghz:.2g} GHz), views {' '.join(settings.views)}"
    say(*lines, f"Preset {settings.preset}, {lit}", f"Forecast: {expected}")
    # These checks may solve the empty scanner, so the forecast comes first.
    notes += (*(() if is_simulated else findings(source, settings)), *expected.warnings)
    warn(notes)
    return notes


def _image(job: Job, folder: Path, overwrite: bool) -> None:
    """Takes a job to its end in a folder, with progress bars, and prints the outcome."""
    source, settings, credit, *_ = job
    refuse_finished_run(folder, overwrite)
    if settings.scheduler:  # a wrong address must not cost a simulation
        Scheduler(settings.scheduler, lambda: False).close()
    notes = _announce(job)
    with Run(folder, source, settings, credit=credit, notes=notes, overwrite=overwrite) as run:
        if run.resumed:
            say(f"Resuming the unfinished run in {run.folder}")
        elif run.restarted:
            say(f"Starting the unfinished run in {run.folder} again")
        try:
            with interruptible() as cancelled:
                _complete(run, cancelled)
        except Cancelled:
            kept = f"The last iterate is in {run.folder}. " if run.summary else ""
            raise Cancelled(f"{kept}Repeat the command to resume.") from None
        except WriteError as error:
            raise WriteError(f"{error} The same command resumes the run.") from error
    _report(run.folder)


def _complete(run: Run, cancelled: Callable[[], bool]) -> None:
    """Takes a run through its simulation, if it has one, and its iterates."""
    with Bar("Simulating") as bar:
        if run.truth and not run.resumed:
            bar.show(0)
        run.measurements(progress=bar.show, cancelled=cancelled)
    with Bar("Reconstructing") as bar:
        for now in run.iterates(cancelled=cancelled):
            ratio = now.residual_over_noise
            fit = f"misfit {now.misfit:.3g}" if ratio is None else f"residual {ratio:.3f} x noise"
            position = f"mesh {now.level}, stage {now.stage + 1}, iteration {now.iteration}, {fit}"
            bar.show(now.progress, position, milestone=now.stage_ended)


def _report(folder: Path) -> None:
    """Prints how the finished run in a folder ended, with its verdict last."""
    summary = finished_summary(folder)
    say(f"Stopped because {summary['stopped']}.")
    tabulate({"residual_over_noise": summary["residual_over_noise"], **(summary["scores"] or {})})
    say(f"The results are in {folder}; overview.png shows them.", *filter(None, [summary["given"]]))
    warn(summary["warnings"])
    say("The image explains its data." if summary["explained"] else NOT_EXPLAINED)


def study(arguments: Namespace) -> None:
    """Runs the cases of a study that are not finished, or whose input has changed."""
    folder = arguments.out
    # The names of the runs' folders tell which presets the study began with. All cases get those.
    readings = [read_study(arguments.source, n) for n in range(presets.FORMAT_VERSION, 0, -1)]
    cases = max(readings, key=lambda cases: sum((folder / c.folder).is_dir() for c in cases))
    if cases is not readings[0]:
        say("The study keeps the presets of the release that began it. A new folder gets today's.")
    for name in ("study.csv", "study.png"):
        claim(folder / name, arguments.overwrite or (folder / "runs").is_dir())
    claim(folder / "runs" / "case", overwrite=True)
    ended = [c for c in cases if not arguments.overwrite and finished_summary(folder / c.folder)]
    finished = _unchanged(ended, folder)
    say(f"{len(cases)} cases, of which {len(finished)} are finished")
    if stale := len(ended) - len(finished):
        say(f"The input or the model of {stale} has changed since, so they are run anew")
    undone = {case: "not run" for case in cases if case not in finished}
    waiting, address = [*undone], arguments.scheduler if undone else None

    def prepare(case: Case) -> Job:
        say(f"Case {waiting.index(case) + 1} of {len(waiting)}: {case.folder}")
        return _phantom_job(case.source, case.settings)

    def here(case: Case, job: Job, cancelled: Callable[[], bool]) -> None:
        _image(job, folder / case.folder, overwrite=True)

    solve = _there if address else here
    try:
        with interruptible() as cancelled:
            for case, job, outcome in run_cases(waiting, prepare, solve, address, cancelled):
                if isinstance(outcome, WriteError):  # the other cases would fail too
                    raise outcome
                if isinstance(outcome, InputError):
                    undone[case] = str(outcome)
                    continue
                if address:
                    _keep(outcome, job, folder / case.folder)
                del undone[case]
                if cancelled():
                    raise Cancelled
    except Cancelled:
        write_report(folder, cases, undone)
        raise Cancelled("Repeat the command to go on with the study.") from None
    say(f"The table is {folder / 'study.csv'}, and the plot {folder / 'study.png'}")
    warn(write_report(folder, cases, undone))
    for case, reason in undone.items():
        failed = f"{len(undone)} of {len(cases)} cases failed; study.csv has every reason"
        raise InputError(f"{failed}. {case.folder}: {reason}")


def _unchanged(cases: list[Case], folder: Path) -> set[Case]:
    """The finished cases whose input is what it was. Each phantom is read again to find out."""
    found: set[Case] = set()
    # Noise, ω and the seed leave the medium as it is.
    for _, (*alike,) in groupby(cases, lambda case: (case.source, case.variant)):
        with suppress(InputError):  # running the case will say why
            medium = place(alike[0].source, alike[0].settings)
            found.update(c for c in alike if was_run_on(folder / c.folder, medium, c.settings))
    return found


def _there(case: Case, job: Job, cancelled: Callable[[], bool]) -> Result:
    """A whole run in memory, as a worker of a cluster does it."""
    medium, settings, *_ = job
    notes = job.notes + forecast(medium, settings).warnings  # it refuses what would not fit
    data = computing.simulate(medium, settings, cancelled=cancelled)
    result = Result.collect(computing.reconstruct(data, settings, cancelled=cancelled), settings)
    return replace(result, notes=notes)


def _keep(result: Result, job: Job, folder: Path) -> None:
    """Writes the run that a worker did, with the job's own settings of the computer."""
    result, inputs = replace(result, settings=job.settings), Record.of(*job[:2]).inputs
    write_outputs(folder, result, job.source, credit=job.credit, inputs=inputs, overwrite=True)
    discard_working_files(folder)
    _report(folder)


def training_set(arguments: Namespace) -> None:
    """Simulates the scans of a training set that its folder lacks."""
    default = Settings.from_preset("scanner" if has_own_array(arguments) else "ring")
    with Bar("Simulating") as bar, interruptible() as cancelled:
        cases = training.training_set(
            arguments.out,
            arguments.count,
            chosen_settings(arguments, default),
            phantoms=arguments.phantoms,
            box_mm=arguments.box_mm,
            progress=lambda done, count: bar.show(done / count, f"{done} of {count} scans"),
            cancelled=cancelled,
        )
    say(f"{arguments.out} holds {len(cases)} scans, each in a folder with its truth.")


def change_of_scans(
    arguments: Namespace, scans: dict[str, str], results: dict[str, Result], folder: Path
) -> tuple[Difference, list[str]]:
    """The change between "earlier" and "later", of which these `scans` have no result yet.

    Of two scans, the earlier is imaged and their difference is fitted. Failing that, two images are
    subtracted. Also returns the names of the images in `folder` that belong to this change.
    """
    like = next(iter(results.values()), None)
    jobs = {name: scan_job(arguments, open_scan(arguments, scans[name], like)) for name in scans}
    kept = [name for name, job in jobs.items() if _is_image_of(job, folder / name)]
    for name in jobs.keys() - kept:  # now, and not after the other's run
        refuse_finished_run(folder / name, arguments.overwrite)
    for name, job in jobs.items():
        say(f"The {name} scan:")
        if name in kept:
            say(f"Its image is in {folder / name} already.")
        else:
            _image(job, folder / name, arguments.overwrite)
        results[name] = load_result(folder / name)
        if len(results) == 1 and job.source.scan:
            say("Fitting the difference of the scans.")
            both = jobs["later"].source, job.source
            try:
                with interruptible() as cancelled:
                    return scan_difference(*both, results[name], cancelled=cancelled), [*kept, name]
            except Unpaired as reason:
                say(f"{reason.cause} So both are imaged, and the images are subtracted.")
    return difference(results["later"], results["earlier"]), [*jobs]


def _is_image_of(job: Job, folder: Path) -> bool:
    """Whether a folder holds this release's image of just this scan, with these settings."""
    record, found = Record.of(job.source, job.settings), finished_summary(folder)
    if found.get("format_version") != FORMAT_VERSION or found["inputs"] != record.inputs:
        return False
    stored = deciding_settings(load_result(folder).settings)
    return not record.difference(record.model_copy(update={"settings": stored}))


def discard_image(folder: Path) -> None:
    """Removes the folder of a run, but for any file of the user's."""
    discard_working_files(folder)
    discard_outputs(folder)
    with suppress(OSError):
        folder.rmdir()
