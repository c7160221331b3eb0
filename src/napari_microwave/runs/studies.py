"""A study: the sweep that a TOML file describes."""

import difflib
import hashlib
import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from math import prod
from pathlib import Path
from typing import Any

from napari_microwave.errors import InputError
from napari_microwave.io.downloads import PREFIX
from napari_microwave.io.files import read_text
from napari_microwave.io.results.stored import load_truth
from napari_microwave.io.results.summary import read_summary
from napari_microwave.io.toml_files import naming_settings
from napari_microwave.model.medium import Medium
from napari_microwave.runs.record import Record, deciding_settings, digest
from napari_microwave.runs.run import is_unfinished
from napari_microwave.schema import parse_toml
from napari_microwave.settings import Settings
from napari_microwave.settings.model import with_paths_from
from napari_microwave.settings.presets import FORMAT_VERSION, preset_in

MOST_CASES = 10_000
_METAL_SINCE = 3  # the version of the summary from which a scanner is solved as it is today
_SWEPT = {"noise": "noise", "omega": "omega", "seeds": "seed"}
_KEYS = ("phantoms", "preset", *_SWEPT, "settings", "variants")


@dataclass(frozen=True, eq=False)
class Case:
    phantom: str  # as the study names it
    source: str  # for `load_phantom`
    variant: str
    settings: Settings

    @property
    def pulsed(self) -> bool:
        """Antennas have a band, and no ω."""
        return self.settings.sources == "plane_waves" and self.settings.antenna_table is None

    @property
    def folder(self) -> str:
        """Under the study's own. It changes with every setting that decides the result."""
        settings = self.settings
        omega = f"-omega{settings.omega:g}" if self.pulsed else ""
        name = (
            f"{Path(self.phantom).name[:40]}-{self.variant[:40]}-noise{settings.noise:g}"
            f"{omega}-seed{settings.seed}"
        )
        identity = json.dumps([self.phantom, deciding_settings(settings)], sort_keys=True)
        portable = re.sub(r"[^A-Za-z0-9.]+", "-", name).strip(".-")
        return f"runs/{portable}-{hashlib.sha256(identity.encode()).hexdigest()[:8]}"

    def summary(self, study_folder: Path) -> dict[str, Any] | None:
        """That of the finished run, if there is one."""
        folder = study_folder / self.folder
        summary = read_summary(folder / "summary.json")
        return summary if summary and summary["complete"] and not is_unfinished(folder) else None

    def was_run_on(self, medium: Medium, study_folder: Path) -> bool:
        """Whether the finished run had this medium, and the same content in every other file."""
        summary = self.summary(study_folder)
        if summary is None or (medium.scene.scanner and summary["format_version"] < _METAL_SINCE):
            return False
        if summary["inputs"] is not None:
            return bool(summary["inputs"] == Record.of(medium, self.settings).inputs)
        try:  # the first release noted no digests, but kept the medium
            return digest(load_truth(study_folder / self.folder / "result.h5")) == digest(medium)
        except InputError:
            return False


def study_as_begun(path: str | Path, folder: Path) -> tuple[list[Case], int]:
    """The cases, with the presets that the study in `folder` began with, and their version.

    Cases that are added later get the same presets, so that all can be compared.
    """
    for version in range(FORMAT_VERSION, 0, -1):
        cases = read_study(path, version)
        if any((folder / case.folder).is_dir() for case in cases):
            return cases, version
    return read_study(path), FORMAT_VERSION


def read_study(path: str | Path, version: int = FORMAT_VERSION) -> list[Case]:
    """Every case, with its settings checked. Paths count from the study file's folder."""
    with naming_settings(path):
        path = Path(path).expanduser()
        study = parse_toml(read_text(path))
        for key in study.keys() - set(_KEYS):
            close = difflib.get_close_matches(key, _KEYS, n=1)
            remedy = f"Did you mean `{close[0]}`?" if close else "Settings go under [settings]."
            raise InputError(f"`{key}` is no part of a study. {remedy}")
        phantoms = {name: _source(name, path.parent) for name in _listed(study, "phantoms")}
        sweep = {name: _listed(study, key) for key, name in _SWEPT.items() if key in study}
        common = {key: study[key] for key in study.keys() & {"preset"}} | _table(study, "settings")
        variants = _table(study, "variants") or {"default": {}}
        if prod(map(len, [phantoms, variants, *sweep.values()])) > MOST_CASES:
            raise InputError(f"it has over {MOST_CASES:,} cases. Split it.")
        cases = []
        for phantom, variant, *values in product(phantoms, variants, *sweep.values()):
            given = common | dict(zip(sweep, values, strict=True)) | _table(variants, variant)
            given.setdefault("preset", "scanner" if "scanner" in given else "multiview")
            given = preset_in(version, str(given["preset"])) | given
            settings = with_paths_from(path.parent, Settings.from_preset(**given))
            cases.append(Case(phantom, phantoms[phantom], variant, settings))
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
