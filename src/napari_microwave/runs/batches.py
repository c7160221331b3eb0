"""Many cases in turn: the runner that studies and training sets share, and what a study is.

A batch keeps each case in a folder of its own, whose last file marks it as finished. So it resumes
by running the cases that lack that file. `run_cases` does so here, or on a dask cluster.
"""

import hashlib
import json
import re
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from math import prod
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from pydantic import BeforeValidator, Field

from napari_microwave.cache import digest
from napari_microwave.errors import InputError, SettingError
from napari_microwave.io.downloads import PREFIX
from napari_microwave.io.figures import save_figure, spelt_out, study_figure
from napari_microwave.io.files import read_text
from napari_microwave.io.results import load_truth
from napari_microwave.io.summary import FORMAT_VERSION, read_summary
from napari_microwave.io.toml_files import naming_settings
from napari_microwave.io.writing import write_csv
from napari_microwave.model.medium import Medium
from napari_microwave.runs.record import Record, deciding_settings
from napari_microwave.runs.run import is_unfinished
from napari_microwave.schema import Schema, parse_toml, require, validated
from napari_microwave.settings import Settings, presets
from napari_microwave.settings.model import with_paths_from
from napari_microwave.solvers.cluster import Scheduler, task_dropped, thread_budget

MOST_CASES = 10_000  # of a study

Solve = Callable[[Any, "Job", Callable[[], bool]], Any]  # of a case, its job, and `cancelled`


class Job(NamedTuple):
    """All that one run is given: a medium to simulate, or measurements, and their settings."""

    source: Any
    settings: Settings
    credit: str = ""
    notes: tuple[str, ...] = ()  # warnings on the input and the settings
    lines: tuple[str, ...] = ()  # describe the input to the user


def run_cases(
    cases: Iterable[Any],
    prepare: Callable[[Any], Job],
    solve: Solve,
    scheduler: str | None,
    cancelled: Callable[[], bool],
) -> Generator[tuple, None, None]:
    """Yields each case as it ends, with its job and what `solve` made of that.

    `prepare` runs here, and reads a case's files just before its turn. `solve` runs here too, or on
    the workers of a `scheduler`, which therefore need no shared disk. Each of their threads takes a
    whole case. For a case that fails, the outcome is its `InputError`.
    """
    running: dict[Any, tuple[Any, Job]] = {}
    cluster: Any = scheduler and Scheduler(scheduler, cancelled)

    def ended() -> Iterator[tuple]:
        for future in cluster.finished(running):
            outcome = cluster.outcome(future)
            # Dask itself repeats a case whose worker was lost, and gives up after a few.
            if future.done():
                cluster.present()  # raises if it is the scheduler that was lost
                lost = InputError("a case ended several workers. Give them more memory.")
                yield *running.pop(future), outcome or lost

    try:
        for case in cases:
            if isinstance(job := _attempt(prepare, case), InputError):
                yield case, None, job
            elif not cluster:
                yield case, job, _attempt(solve, case, job, cancelled)
            else:
                running[cluster.submit(_on_worker, solve, case, job)] = case, job
                while len(running) >= sum(cluster.workers().values()):
                    yield from ended()
        while running and cluster.workers():
            yield from ended()
    finally:
        if cluster:
            cluster.close()


def _attempt(function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except InputError as error:
        return error


def _on_worker(solve: Solve, case: Any, job: Job) -> Any:
    """Solves a case on one thread of a dask worker, within that thread's share of the memory."""
    share_gb = max(thread_budget() / 1e9, 1e-3)
    memory_gb = min(share_gb, job.settings.memory_gb or share_gb)
    alone = job.settings.changed(threads=1, scheduler=None, memory_gb=memory_gb)
    outcome = _attempt(solve, case, job._replace(settings=alone), task_dropped())
    if isinstance(outcome, SettingError) and outcome.key == "memory_gb" and memory_gb == share_gb:
        return InputError(
            f"the run needs more than the {share_gb:.2g} GB of one worker thread. Start the "
            "workers with a higher `--memory-limit` or fewer threads, or raise `sampling_mm`."
        )
    return outcome


# A list of at least one value, which may be written as that value alone.
_LISTED = BeforeValidator(lambda given: given if isinstance(given, list) else [given])
_Sweep = Annotated[list, Field(min_length=1), _LISTED]


class _StudyFile(Schema):
    """The keys of a study's TOML file. `Settings` checks the values of each case."""

    noun, advice = "part of a study", "Settings go under [settings]."

    phantoms: Annotated[list[str], Field(min_length=1), _LISTED]
    preset: str = ""
    noise: _Sweep = []
    omega: _Sweep = []
    seeds: _Sweep = []
    settings: dict[str, Any] = {}
    variants: dict[str, dict[str, Any]] = {}


@dataclass(frozen=True, eq=False)
class Case:
    """One run of a study."""

    phantom: str  # as the study names it
    source: str  # for `load_phantom`
    variant: str
    settings: Settings

    @property
    def omega(self) -> float | None:
        """That of the pulse. Antennas have a band, and no ω."""
        is_pulsed = self.settings.sources == "plane_waves" and self.settings.antenna_table is None
        return self.settings.omega if is_pulsed else None

    @cached_property
    def folder(self) -> str:
        """Its path from the study's folder, which changes with every setting that matters."""
        settings, omega = self.settings, f"-omega{self.omega:g}" if self.omega else ""
        name = f"{Path(self.phantom).name[:40]}-{self.variant[:40]}-noise{settings.noise:g}{omega}"
        identity = json.dumps([self.phantom, deciding_settings(settings)], sort_keys=True)
        portable = re.sub(r"[^A-Za-z0-9.]+", "-", f"{name}-seed{settings.seed}").strip(".-")
        return f"runs/{portable}-{hashlib.sha256(identity.encode()).hexdigest()[:8]}"


def read_study(path: str | Path, version: int = presets.FORMAT_VERSION) -> list[Case]:
    """Every case of a study's file, with its settings checked. Paths count from its folder.

    The presets are those of a `version` of the settings.
    """
    with naming_settings(path):
        path, cases = Path(path).expanduser(), {}
        study = validated(_StudyFile, parse_toml(read_text(path)))
        swept = {"noise": study.noise, "omega": study.omega, "seed": study.seeds}
        swept = {key: values for key, values in swept.items() if values}
        variants = study.variants or {"default": {}}
        lists: list[Any] = [study.phantoms, variants, *swept.values()]
        require(prod(map(len, lists)) <= MOST_CASES, f"it has over {MOST_CASES:,} cases. Split it.")
        for phantom, variant, *values in product(*lists):
            source = phantom
            if not phantom.startswith(PREFIX):
                source = path.parent / Path(phantom).expanduser()
                advice = "Give its path from the study file."
                require(source.exists(), f"the phantom {source} does not exist. {advice}")
            given = study.settings | dict(zip(swept, values, strict=True)) | variants[variant]
            preset = study.preset or ("scanner" if "scanner" in given else "multiview")
            given = presets.preset_in(version, str(given.setdefault("preset", preset))) | given
            settings = with_paths_from(path.parent, Settings.from_preset(**given))
            case = Case(phantom, str(source), variant, settings)
            cases[case.folder] = case
        return list(cases.values())


def finished_summary(folder: Path) -> dict[str, Any]:
    """The summary of the finished run in a folder, or else an empty one."""
    found = read_summary(folder / "summary.json")
    if not found.get("complete") or is_unfinished(folder):
        return {}
    return {"inputs": None, "explained": None, "warnings": []} | found  # version 1 lacks these


def was_run_on(folder: Path, medium: Medium, settings: Settings) -> bool:
    """Whether the finished run in a folder had this medium, and the same in every other file."""
    found = finished_summary(folder)
    if medium.scene.scanner and found["format_version"] < FORMAT_VERSION:
        return False  # it had another model of the scanner's metal
    ours, theirs = Record.of(medium, settings).inputs, found["inputs"] or {}
    if ours == theirs:
        return True
    # Each release has its own digest of a medium, so the stored truth must tell.
    truth = ours | {"source": ""} == theirs | {"source": ""} and load_truth(folder)
    if not truth or truth.scene.voxels != medium.scene.voxels:
        return False
    return digest(replace(truth, scene=medium.scene)) == digest(medium)


def write_report(folder: Path, cases: list[Case], undone: Mapping[Case, str]) -> list[str]:
    """Renews study.csv and study.png from the runs' summaries, and returns the study's warnings.

    `undone` says why a case has no result. Whatever its folder holds is out of date.
    """
    rows = []
    for case in cases:
        row: dict[str, Any] = {
            "phantom": case.phantom,
            "variant": case.variant,
            "noise": case.settings.noise,
            "omega": case.omega,
            "seed": case.settings.seed,
            "complete": case not in undone,
            "stopped": undone.get(case),
        }
        if row["complete"]:
            found = finished_summary(folder / case.folder)
            row |= {
                "stopped": found["stopped"],
                "residual_over_noise": found["residual_over_noise"],
                **found["scores"],
                "nodes": found["meshes"][-1]["nodes"],
                "iterations": sum(mesh["iterations"] for mesh in found["meshes"]),
                "seconds": found["seconds"],
                "folder": case.folder,
                "explained": found["explained"],
                "warnings": " ".join(found["warnings"]),
                "conductivity": case.settings.conductivity,
            }
        rows.append(row)
    write_csv(folder / "study.csv", rows, overwrite=True)
    save_figure(folder / "study.png", study_figure(rows), overwrite=True, dpi=200)
    names = {name for case in cases for name in (case.phantom, case.variant)}
    illegible = ", ".join(sorted(name for name in names if spelt_out(name) != name))
    warned = sum(bool(row.get("warnings")) for row in rows)
    doubted = sum(row.get("explained") is False for row in rows)
    warnings = {
        f"No installed font has all of {illegible}, so study.png gives code points.": illegible,
        f"{warned} of {len(rows)} cases have warnings; study.csv has them all.": warned,
        f"NOT EXPLAINED: {doubted} of {len(rows)} images do not account for their data.": doubted,
    }
    return [warning for warning, applies in warnings.items() if applies]
