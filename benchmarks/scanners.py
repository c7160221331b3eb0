"""Other breasts in our own scanners: python benchmarks/scanners.py [CASE ...]

The data come from a finer grid. The chest's muscle lies 3 mm deeper than the inversion is told.
"""

import argparse
import tempfile
from dataclasses import replace
from pathlib import Path

from reporting import REAL_DATA, print_header, print_row

import napari_microwave as mw
from napari_microwave.io.toml_files import read_scanner

SAMPLES = Path(__file__).parents[1] / "sample_data"
UWCEM = REAL_DATA / "paper" / "012204-every-8th.npz"
CASES = {
    "dense-chamber": (lambda: mw.synthetic_breast(3, gland_share=0.5, tumour_mm=12), "chamber"),
    "fatty-bath": (lambda: mw.synthetic_breast(4, gland_share=0.1, tumour_mm=12), "bath"),
    "dense-dipoles": (lambda: mw.load_phantom("sample:dense"), None),
    "uwcem-dipoles": (lambda: mw.load_phantom(UWCEM, labels="uwcem", voxel_mm=4), None),
}


def scanned(phantom, scanner):
    settings = mw.Settings.from_preset("scanner")
    if scanner is None:
        medium = mw.place(phantom, settings)
        return medium, mw.simulate(medium, settings), settings
    with tempfile.TemporaryDirectory() as folder:
        text, path = (SAMPLES / f"{scanner}.toml").read_text("utf-8"), Path(folder) / "true.toml"
        assert "inf, 8]" in text
        path.write_text(text.replace("inf, 8]", "inf, 11]"), "utf-8")
        medium = mw.place(phantom, settings.changed(scanner=str(path)))
        data = mw.simulate(medium, settings.changed(scanner=str(path)))
    told = replace(data.scene, scanner=read_scanner(f"sample:{scanner}"))
    return medium, replace(data, scene=told), settings


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=[*CASES], help=f"of {', '.join(CASES)}")
    cases = parser.parse_args().cases
    print_header("case", "blurred error", "of σ", "explained")
    for case in cases:
        make, scanner = CASES[case]
        medium, data, settings = scanned(make(), scanner)
        *_, last = mw.reconstruct(data, settings)
        scores = mw.score(last, medium)
        errors = scores["blurred_error"], scores["conductivity_blurred_error"]
        print_row(case, *errors, str(last.verdict.explained))
