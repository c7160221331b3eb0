"""Follows docs/architecture.md on a copy of the package: one function and one line a format."""

import fnmatch
import json
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

from npe2 import PluginManifest

from napari_microwave.io.phantoms import formats as phantom_formats
from napari_microwave.io.scans import formats as scan_formats

ROOT = Path(__file__).parents[2]
RECIPE = r"`(io/\w+/\w+.py)`, with `([^`]+)` added to `(\w+)`:\s+```python\n(.*?)```"
USER = """
import json
import napari_microwave as mw
from napari_microwave.cli import main
from napari_microwave.gui.hooks import get_reader

def refusal(load):
    try:
        load("other.xyz")
    except mw.InputError as error:
        return str(error)

assert main(["info", "ring.sweep", "--json"]) == 0
phantoms = [mw.load_phantom(name, labels="native", voxel_mm=5) for name in ("a.toy", "a.zip")]
print(json.dumps({
    "tissues": [phantom.tissues[..., 0].tolist() for phantom in phantoms],
    "refusals": [refusal(mw.load_phantom), refusal(mw.load_scan)],
    "offered": [bool(get_reader(name)) for name in ("a.toy", "ring.sweep", "other.xyz")],
}))
"""


def test_a_format_takes_one_function_and_one_line(tmp_path):
    package = tmp_path / "napari_microwave"
    skipped = shutil.ignore_patterns("*.nbc", "*.nbi", "sample_data")
    shutil.copytree(ROOT / "src" / "napari_microwave", package, ignore=skipped)
    recipes = re.findall(RECIPE, (ROOT / "docs/architecture.md").read_text("utf-8"), re.DOTALL)
    assert len(recipes) == 2
    for file, line, table, code in recipes:
        formats, opening = (package / file).with_name("formats.py"), f"\n{table} = (\n"
        inserted = opening + line
        if package / file == formats:
            inserted = f"\n{code}{inserted}"
        else:
            (package / file).write_text(code, "utf-8")
        formats.write_text(formats.read_text("utf-8").replace(opening, inserted), "utf-8")

    (tmp_path / "a.toy").write_text("0 1 1\n0 8 10\n")
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.write(tmp_path / "a.toy", "a.toy")
    (tmp_path / "ring.sweep").write_text("1 2 1+2j\n2 3 1-2j\n")
    (tmp_path / "antennas.csv").write_text("port,x,y,z\n1,0,0,0\n2,50,0,0\n3,0,50,0\n")
    (tmp_path / "other.xyz").write_text("neither")
    ran = subprocess.run([sys.executable, "-c", USER], cwd=tmp_path, capture_output=True, text=True)
    assert ran.returncode == 0, ran.stderr

    scan, found = map(json.loads, ran.stdout.splitlines())
    assert (scan["antennas"], scan["channels"]) == (3, 2) and "antennas.csv" in scan["notes"][0]
    assert found["tissues"] == [[[0, 1, 1], [0, 8, 10]]] * 2
    assert ".toy" in found["refusals"][0] and "Toy (.sweep)" in found["refusals"][1]
    assert found["offered"] == [True, True, False]


def test_the_manifest_lists_the_patterns_of_every_format():
    (reader,) = PluginManifest.from_file(ROOT / "napari.yaml").contributions.readers
    assert set(reader.filename_patterns) >= {*phantom_formats.FILENAME_PATTERNS}
    sweeps = "s2p s40p s128p s1024p y2p z12p g2p h2p ts cti citi mdf mdif csv tsv txt dat mat h5"
    for suffix in [*sweeps.split(), "zip", "exp", "out", "hdf5"]:
        assert any(fnmatch.fnmatch(f"a.{suffix}", each) for each in reader.filename_patterns)
    for known in scan_formats.FORMATS:
        assert any(re.fullmatch(known.suffix, suffix) for suffix in sweeps.split()), known.name
