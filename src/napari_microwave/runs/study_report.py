"""A study's table and plot."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from napari_microwave.io.results.figures import saved_figure
from napari_microwave.io.results.fonts import spelt_out
from napari_microwave.io.writing import write_csv
from napari_microwave.runs.studies import Case

Row = dict[str, Any]


def write_report(folder: Path, cases: Sequence[Case], undone: Mapping[Case, str]) -> list[str]:
    """Renews study.csv and study.png from the runs' summaries, and returns the study's warnings.

    `undone` says why a case has no result. Whatever its folder holds is out of date.
    """
    rows = [_row(case, None if case in undone else case.summary(folder), undone) for case in cases]
    write_csv(folder / "study.csv", rows, overwrite=True)
    _save_plot(folder / "study.png", rows)
    warnings = []
    names = dict.fromkeys(name for case in cases for name in (case.phantom, case.variant))
    if illegible := [name for name in names if spelt_out(name) != name]:
        warnings.append(
            f"No installed font has all of {', '.join(illegible)}, so study.png gives code points."
        )
    if warned := sum(bool(row.get("warnings")) for row in rows):
        warnings.append(f"{warned} of {len(rows)} cases have warnings; study.csv has them all.")
    if unexplained := sum(row.get("explained") is False for row in rows):
        warnings.append(
            f"NOT EXPLAINED: {unexplained} of {len(rows)} images do not account for their data."
        )
    return warnings


def _row(case: Case, summary: dict[str, Any] | None, undone: Mapping[Case, str]) -> Row:
    row: Row = {"phantom": case.phantom, "variant": case.variant, "noise": case.settings.noise}
    row |= {"omega": case.settings.omega if case.pulsed else None, "seed": case.settings.seed}
    if summary is None:
        return row | {"complete": False, "stopped": undone.get(case, "not run")}
    return row | {
        **{name: summary[name] for name in ("complete", "stopped", "residual_over_noise")},
        **summary["scores"],
        "nodes": summary["meshes"][-1]["nodes"],
        "iterations": sum(mesh["iterations"] for mesh in summary["meshes"]),
        "seconds": summary["seconds"],
        "folder": case.folder,
        "explained": summary["explained"],
        "warnings": " ".join(summary["warnings"]),
        "conductivity": case.settings.conductivity,
    }


def _save_plot(path: Path, rows: list[Row]) -> None:
    """The blurred error over noise, or ω, or the variants: its mean and range over the seeds."""

    def values(key: str) -> list[Any]:
        return list(dict.fromkeys(row[key] for row in rows))

    varied = [key for key in ("noise", "omega", "variant") if len(values(key)) > 1]
    if "omega" in varied and None in values("omega"):  # antennas have no place along ω
        varied = ["variant", *(key for key in varied if key != "variant")]
    across, *others = varied or ["variant"]
    ticks = values(across) if across == "variant" else sorted(values(across))
    places = {tick: number if across == "variant" else tick for number, tick in enumerate(ticks)}
    curves = list(dict.fromkeys(tuple(row[key] for key in others) for row in rows))
    phantoms = values("phantom")
    columns = min(len(phantoms), 3)
    lines = -(-len(phantoms) // columns)
    with saved_figure(path, (3.4 * columns + 2, 3.2 * lines), overwrite=True) as figure:
        first, crosses = None, []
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
            for row in rows:
                doubted = row.get("explained") is False and row["blurred_error"] is not None
                if doubted and row["phantom"] == phantom:
                    at = places[row[across]], row["blurred_error"]
                    crosses = panel.plot(*at, "x", color="firebrick", markersize=10, zorder=3)
            panel.set_xticks(list(places.values()), [_shown(tick) for tick in ticks])
            panel.set(title=_shown(phantom[-40:]), ylabel="blurred error")
            panel.set_xlabel({"noise": "noise δ", "omega": "ω", "variant": "variant"}[across])
            panel.spines[["top", "right"]].set_visible(False)
        names = [", ".join(map(_named, others, curve)) for curve in curves if others]
        handles, names = handles[: len(names)] + crosses, names + ["not explained"] * len(crosses)
        if names:
            figure.legend(handles, names, loc="outside right upper", frameon=False, fontsize=8)


_STATISTICS = (np.mean, np.min, np.max)


def _named(key: str, value: object) -> str:
    if key == "omega":
        return "antennas" if value is None else f"ω = {_shown(value)}"
    return _shown(value)


def _shown(value: object) -> str:
    """Matplotlib would read the text between two dollar signs as a formula."""
    if isinstance(value, float):
        return f"{value:g}"
    return spelt_out(str(value)).replace("$", r"\$")
