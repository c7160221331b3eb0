"""The command `study`."""

from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import closing
from functools import lru_cache, partial
from pathlib import Path

from napari_microwave.cli.imaging import complete
from napari_microwave.cli.options import chosen_phantom
from napari_microwave.cli.terminal import Bar, interruptible, say, warned
from napari_microwave.errors import Cancelled, InputError
from napari_microwave.io.results.outputs import write_outputs
from napari_microwave.io.results.summary import verdict_lines
from napari_microwave.io.writing import WriteError, claim
from napari_microwave.model.medium import Medium
from napari_microwave.results import Result
from napari_microwave.runs.effects import Effects
from napari_microwave.runs.forecast import forecast
from napari_microwave.runs.on_cluster import run_on_cluster
from napari_microwave.runs.placing import place
from napari_microwave.runs.record import Record
from napari_microwave.runs.run import Run, discard_working_files
from napari_microwave.runs.studies import Case, study_as_begun
from napari_microwave.runs.study_report import write_report
from napari_microwave.settings import Settings
from napari_microwave.settings.objects import in_scanner
from napari_microwave.settings.presets import FORMAT_VERSION

Undone = dict[Case, str]  # why each case has no result
_NOT_RUN = "not run"


def study(arguments: Namespace) -> None:
    folder = Path(arguments.out).expanduser()
    cases, version = study_as_begun(arguments.file, folder)
    if version < FORMAT_VERSION:
        say("An earlier release began this study, so it keeps that release's presets")
    for name in ("study.csv", "study.png"):
        claim(folder / name, arguments.overwrite or (folder / "runs").is_dir())
    ended = [case for case in cases if not arguments.overwrite and case.summary(folder)]
    finished = _still_valid(ended, folder)
    say(f"{len(cases)} cases, of which {len(finished)} are finished")
    if stale := len(ended) - len(finished):
        say(f"The input of {stale} has changed since they were run, so they are run anew")
    claim(folder / "runs" / "case", overwrite=True)
    undone = {case: _NOT_RUN for case in cases if case not in finished}
    try:
        with interruptible() as cancelled:
            if arguments.scheduler is None:
                _run_here(undone, folder, cancelled)
            elif undone:
                _run_there(arguments.scheduler, undone, folder, cancelled)
    except Cancelled:
        write_report(folder, cases, undone)
        raise Cancelled("Repeat the command to go on with the study.") from None
    warnings = write_report(folder, cases, undone)
    say(f"The table is {folder / 'study.csv'}, and the plot {folder / 'study.png'}")
    say(*warned(warnings))
    if undone:
        case, reason = next(iter(undone.items()))
        raise InputError(
            f"{len(undone)} of {len(cases)} cases failed; study.csv has every reason. "
            f"{case.folder}: {reason}"
        )


def _still_valid(ended: list[Case], folder: Path) -> set[Case]:
    """Each phantom is read again, so that a change to any file behind it shows."""

    @lru_cache(4)
    def medium(source: str, toml: str) -> Medium | None:
        settings = Settings.from_toml(toml)
        try:
            return place(chosen_phantom(source, settings), settings)
        except InputError:
            return None  # running the case will say why

    valid = set()
    for case in ended:
        unswept = case.settings.changed(noise=0, omega=1, seed=0)
        placed = medium(case.source, unswept.to_toml())
        if placed is not None and case.was_run_on(placed, folder):
            valid.add(case)
    return valid


def _run_here(undone: Undone, folder: Path, cancelled: Callable[[], bool]) -> None:
    cases = list(undone)
    for number, case in enumerate(cases, 1):
        say(f"Case {number} of {len(cases)}: {case.folder}")
        try:
            effects = Effects(case.settings)
            phantom, medium = effects.placed(partial(chosen_phantom, case.source))
            expected = forecast(medium, case.settings)
            say(f"Forecast: {expected}")
            with Run(
                folder / case.folder, medium, case.settings, credit=phantom.credit,
                notes=(*phantom.notes, *expected.warnings), effects=effects, overwrite=True,
            ) as started:  # fmt: skip
                complete(started, cancelled)
            assert started.summary is not None
            say(*verdict_lines(started.summary))
            del undone[case]
        except WriteError:
            raise
        except InputError as error:
            undone[case] = str(error)


def _run_there(address: str, undone: Undone, folder: Path, cancelled: Callable[[], bool]) -> None:
    cases = list(undone)

    def placed() -> Iterator[tuple[tuple[Case, str], Medium, Result, Effects]]:
        for case in cases:
            try:
                effects = Effects(case.settings)
                phantom, medium = effects.placed(partial(chosen_phantom, case.source))
                begun = Result(in_scanner(case.settings, medium.scene.scanner), notes=phantom.notes)
                yield (case, phantom.credit), medium, begun, effects
            except InputError as error:
                undone[case] = str(error)

    with Bar("Cases") as bar, closing(run_on_cluster(address, placed(), cancelled)) as ended:
        bar.show(0)
        for (case, credit), medium, outcome in ended:
            if isinstance(outcome, InputError):
                undone[case] = str(outcome)
            else:
                inputs = Record.of(medium, case.settings).inputs
                summary = write_outputs(
                    folder / case.folder, outcome, medium, credit=credit, inputs=inputs,
                    overwrite=True,
                )  # fmt: skip
                discard_working_files(folder / case.folder)
                del undone[case]
                say(case.folder, *verdict_lines(summary))
            waiting = sum(reason == _NOT_RUN for reason in undone.values())
            bar.show(1 - waiting / len(cases), case.folder, milestone=True)
