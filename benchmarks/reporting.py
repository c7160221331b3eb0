"""What the benchmarks share: whole runs in a fresh process, and Markdown tables."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

REAL_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
PICTURES = Path(__file__).resolve().parents[1] / "docs" / "images"
PHANTOMS = {
    "Test 1": REAL_DATA / "paper/test1.npz",
    "Test 2": REAL_DATA / "paper/test2.npz",
    "Pelicano 08": REAL_DATA / "pelicano/Exam_08/Label_map_detailed.zip",
    "Pelicano 13": REAL_DATA / "pelicano/Exam_13/Label_map_detailed.zip",
    "synthetic breast": "sample:breast",
    "synthetic dense breast": "sample:dense",
}


def timed(command, environment=None):
    """Seconds, peak GB, and when each line of output came, of a command that must succeed."""
    start = time.perf_counter()
    process = subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, env=environment
    )
    lines = {line: time.perf_counter() - start for line in process.stdout}
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{command} failed:\n{''.join(lines)}")
    unit = 1 if sys.platform == "darwin" else 1024
    return time.perf_counter() - start, usage.ru_maxrss * unit / 1e9, lines


def run(phantom, settings, folder):
    """The summary of `napari-microwave run`. A finished run is reused."""
    if not (folder / "summary.json").exists():
        folder.parent.mkdir(parents=True, exist_ok=True)
        given = folder.with_name(folder.name + ".toml")
        given.write_text(settings.to_toml(), encoding="utf-8")
        program = Path(sys.executable).with_name("napari-microwave")
        timed([program, "run", phantom, "--settings", given, "--out", folder, "--overwrite"])
    return json.loads((folder / "summary.json").read_text(encoding="utf-8"))


def _cell(value):
    if value is None:
        return "–"
    if isinstance(value, float):
        return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
    return f"{value:,}" if isinstance(value, int) else value


def span(values):
    """The lowest and the highest of those that are defined."""
    defined = [value for value in values if value is not None]
    return f"{_cell(min(defined))} to {_cell(max(defined))}" if defined else None


def print_row(*values):
    print("| " + " | ".join(map(_cell, values)) + " |", flush=True)


def print_header(*titles):
    print()
    print_row(*titles)
    print("|" + "---|" * len(titles))
