"""A study: the sweep that a TOML file describes, and its table and plot."""

import difflib
import hashlib
import json
import re
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.io.files import read_text
from napari_microwave.io.phantoms.samples import PREFIX
from napari_microwave.io.results.figures import saved_figure
from napari_microwave.io.settings_files import naming_settings
from napari_microwave.io.writing import write_csv
from napari_microwave.runs.record import deciding_settings
from napari_microwave.runs.run import is_unfinished
from napari_microwave.settings import Settings

MOST_CASES = 10_000
_SWEPT = {"noise": "noise", "omega": "omega", "seeds": "seed"}
_KEYS = ("phantoms", "preset", *_SWEPT, "settings", "variants")

Row = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Case:
    phantom: str  # as the study names it
    source: str  # for `load_phantom`
    variant: str
    settings: Settings

    @property
    def folder(self) -> str:
        """Under the study's own. It changes with every setting that decides the result."""
        settings = self.settings
        name = (
            f"{Path(self.phantom).name[:40]}-{self.variant[:40]}-noise{settings.noise:g}"
            f"-omega{settings.omega:g}-seed{settings.seed}"
        )
        identity = json.dumps([self.phantom, deciding_settings(settings)], sort_keys=True)
        portable = re.sub(r"[^A-Za-z0-9.]+", "-", name).strip(".-")
        return f"runs/{portable}-{hashlib.sha256(identity.encode()).hexdigest()[:8]}"

    def summary(self, study_folder: Path) -> dict[str, Any] | None:
        """That of the finished run, if there is one."""
        folder = study_folder / self.folder
        try:
            summary = json.loads((folder / "summary.json").read_bytes())
        except (OSError, ValueError):
            return None
        return summary if summary["complete"] and not is_unfinished(folder) else None


def read_study(path: str | Path) -> list[Case]:
    """Every case, with its settings checked. Paths count from the study file's folder."""
    with naming_settings(path):
        path = Path(path).expanduser()
        try:
            study = tomllib.loads(read_text(path))
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"it is not TOML: {error}. Correct that line.") from None
        for key in study.keys() - set(_KEYS):
            close = difflib.get_close_matches(key, _KEYS, n=1)
            remedy = f"Did you mean `{close[0]}`?" if close else "Settings go under [settings]."
            raise InputError(f"`{key}` is no part of a study. {remedy}")
        phantoms = {name: _source(name, path.parent) for name in _listed(study, "phantoms")}
        sweep = {name: _listed(study, key) for key, name in _SWEPT.items() if key in study}
        common = {"preset": study.get("preset", "multiview"), **_table(study, "settings")}
        variants = _table(study, "variants") or {"default": {}}
        if prod(map(len, [phantoms, variants, *sweep.values()])) > MOST_CASES:
            raise InputError(f"it has over {MOST_CASES:,} cases. Split it.")
        cases = []
        for phantom, variant, *values in product(phantoms, variants, *sweep.values()):
            given = common | dict(zip(sweep, values, strict=True)) | _table(variants, variant)
            if isinstance(table := given.get("labels"), str) and (path.parent / table).is_file():
                given["labels"] = str((path.parent / table).resolve())
            cases.append(Case(phantom, phantoms[phantom], variant, Settings.from_preset(**given)))
        return list({case.folder: case for case in cases}.values())


def _listed(study: Mapping[str, Any], key: str) -> list[Any]:
    values = study.get(key, [])
    if values == []:
        raise InputError(f"`{key}` lists nothing. Give it at least one value.")
    return values if isinstance(values, list) else [values]


def _table(study: Mapping[str, Any], key: str) -> dict[str, Any]:
    if not isinstance(table := study.get(key, {}), dict):
        raise InputError(f"`{key}` is not a table. Put its settings under a heading in brackets.")
    return table


def _source(phantom: object, folder: Path) -> str:
    if not isinstance(phantom, str):
        raise InputError(f"the phantom {phantom!r} is not text. Put its path in quotes.")
    if phantom.startswith(PREFIX):
        return phantom
    path = folder / Path(phantom).expanduser()
    if not path.exists():
        raise InputError(f"the phantom {path} does not exist. Give its path from the study file.")
    return str(path)


def write_report(folder: Path, cases: Sequence[Case], failures: Mapping[Case, str]) -> None:
    """study.csv and study.png. Both follow from the runs' summaries, and are always renewed."""
    rows = [_row(case, case.summary(folder), failures.get(case, "not run")) for case in cases]
    write_csv(folder / "study.csv", rows, overwrite=True)
    _save_plot(folder / "study.png", rows)


def _row(case: Case, summary: dict[str, Any] | None, failure: str) -> Row:
    row: Row = {"phantom": case.phantom, "variant": case.variant}
    row |= {name: getattr(case.settings, name) for name in _SWEPT.values()}
    if summary is None:
        return row | {"complete": False, "stopped": failure}
    return row | {
        **{name: summary[name] for name in ("complete", "stopped", "residual_over_noise")},
        **summary["scores"],
        "nodes": summary["meshes"][-1]["nodes"],
        "iterations": sum(mesh["iterations"] for mesh in summary["meshes"]),
        "seconds": summary["seconds"],
        "folder": case.folder,
    }


def _save_plot(path: Path, rows: list[Row]) -> None:
    """The blurred error over noise, or ω, or the variants: its mean and range over the seeds."""

    def values(key: str) -> list[Any]:
        return list(dict.fromkeys(row[key] for row in rows))

    varied = [key for key in ("noise", "omega", "variant") if len(values(key)) > 1]
    across, *others = varied or ["variant"]
    ticks = values(across) if across == "variant" else sorted(values(across))
    places = {tick: number if across == "variant" else tick for number, tick in enumerate(ticks)}
    curves = list(dict.fromkeys(tuple(row[key] for key in others) for row in rows))
    phantoms = values("phantom")
    columns = min(len(phantoms), 3)
    lines = -(-len(phantoms) // columns)
    with saved_figure(path, (3.4 * columns + 2, 3.2 * lines), overwrite=True) as figure:
        first = None
        for number, phantom in enumerate(phantoms, 1):
            panel = figure.add_subplot(lines, columns, number, sharey=first)
            first, handles = first or panel, []
            for curve in curves:
                errors: dict[float, list[float]] = {}
                for row in rows:
                    key = (row["phantom"], *(row[key] for key in others))
                    if key == (phantom, *curve) and row.get("blurred_error") is not None:
                        errors.setdefault(places[row[across]], []).append(row["blurred_error"])
                x = sorted(errors)
                mean, low, high = (np.array([of(errors[at]) for at in x]) for of in _STATISTICS)
                style = "o" if across == "variant" else "o-"
                spread = np.abs([mean - low, high - mean])
                handles.append(panel.errorbar(x, mean, spread, fmt=style, capsize=3)[0])
            panel.set_xticks(list(places.values()), [_shown(tick) for tick in ticks])
            panel.set(title=_shown(phantom[-40:]), ylabel="blurred error")
            panel.set_xlabel({"noise": "noise δ", "omega": "ω", "variant": "variant"}[across])
            panel.spines[["top", "right"]].set_visible(False)
        if others:
            names = [", ".join(map(_named, others, curve)) for curve in curves]
            figure.legend(handles, names, loc="outside right upper", frameon=False, fontsize=8)


_STATISTICS = (np.mean, np.min, np.max)


def _named(key: str, value: object) -> str:
    return f"ω = {_shown(value)}" if key == "omega" else _shown(value)


def _shown(value: object) -> str:
    """Matplotlib would read the text between two dollar signs as a formula."""
    return f"{value:g}" if isinstance(value, float) else str(value).replace("$", r"\$")
