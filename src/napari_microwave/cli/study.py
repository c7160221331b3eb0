"""The command `study`."""

from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path

from napari_microwave.cli.imaging import complete
from napari_microwave.cli.options import chosen_phantom
from napari_microwave.cli.terminal import Bar, interruptible, say
from napari_microwave.errors import Cancelled, InputError
from napari_microwave.execution.forecast import forecast
from napari_microwave.experiment.medium import Medium, place
from napari_microwave.io.results.outputs import write_outputs
from napari_microwave.io.writing import WriteError, claim
from napari_microwave.runs.on_cluster import run_on_cluster
from napari_microwave.runs.run import Run, discard_working_files
from napari_microwave.runs.studies import Case, read_study, write_report
from napari_microwave.settings import Settings

Failures = dict[Case, str]


def study(arguments: Namespace) -> None:
    folder = Path(arguments.out).expanduser()
    cases = read_study(arguments.file)
    for name in ("study.csv", "study.png"):
        claim(folder / name, arguments.overwrite or (folder / "runs").is_dir())
    undone = [case for case in cases if arguments.overwrite or case.summary(folder) is None]
    say(f"{len(cases)} cases, of which {len(cases) - len(undone)} are finished")
    claim(folder / "runs" / "case", overwrite=True)
    failures: Failures = {}
    try:
        with interruptible() as cancelled:
            if arguments.scheduler is None:
                _run_here(undone, folder, failures, cancelled)
            elif undone:
                _run_there(arguments.scheduler, undone, folder, failures, cancelled)
    except Cancelled:
        write_report(folder, cases, failures)
        raise Cancelled("Repeat the command to go on with the study.") from None
    write_report(folder, cases, failures)
    say(f"The table is {folder / 'study.csv'}, and the plot {folder / 'study.png'}")
    if failures:
        case, reason = next(iter(failures.items()))
        raise InputError(
            f"{len(failures)} of {len(cases)} cases failed; study.csv has every reason. "
            f"{case.folder}: {reason}"
        )


def _run_here(
    cases: list[Case], folder: Path, failures: Failures, cancelled: Callable[[], bool]
) -> None:
    for number, case in enumerate(cases, 1):
        say(f"Case {number} of {len(cases)}: {case.folder}")
        try:
            phantom = chosen_phantom(case.source, case.settings)
            medium = place(phantom, case.settings)
            say(f"Forecast: {forecast(medium.scene, case.settings)}")
            with Run(
                folder / case.folder, medium, case.settings, credit=phantom.credit, overwrite=True
            ) as started:
                complete(started, cancelled)
        except WriteError:
            raise
        except InputError as error:
            failures[case] = str(error)


def _run_there(
    address: str, cases: list[Case], folder: Path, failures: Failures, cancelled: Callable[[], bool]
) -> None:
    def placed() -> Iterator[tuple[tuple[Case, str], Medium, Settings]]:
        for case in cases:
            try:
                phantom = chosen_phantom(case.source, case.settings)
                yield (case, phantom.credit), place(phantom, case.settings), case.settings
            except InputError as error:
                failures[case] = str(error)

    with Bar("Cases") as bar, closing(run_on_cluster(address, placed(), cancelled)) as ended:
        written = 0
        bar.show(0)
        for (case, credit), medium, outcome in ended:
            if isinstance(outcome, InputError):
                failures[case] = str(outcome)
            else:
                write_outputs(folder / case.folder, outcome, medium, credit=credit, overwrite=True)
                discard_working_files(folder / case.folder)
                written += 1
            bar.show((written + len(failures)) / len(cases), case.folder, milestone=True)
