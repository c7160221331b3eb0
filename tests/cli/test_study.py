import csv
import json
from pathlib import Path

import numpy as np
import pytest
import tomli_w
from matplotlib.image import imread
from references import tiny_ring, tiny_run

from napari_microwave import Settings, place, score
from napari_microwave.cli import main
from napari_microwave.io.figures import study_figure
from napari_microwave.runs.batches import read_study, was_run_on
from napari_microwave.runs.record import Record

PHANTOM = "=$bl_^ock$.npz"  # a formula to a spreadsheet, and a broken one to Matplotlib
QUICK = tiny_run.SETTINGS.changed(refinements=0, iterations=1).differences()


def write_study(folder, **sweep):
    tiny_run.write_phantom(folder / PHANTOM)
    study = {"phantoms": [PHANTOM], "settings": tiny_run.SETTINGS.differences(), **sweep}
    (folder / "study.toml").write_text(tomli_w.dumps(study), "utf-8")
    return str(folder / "study.toml")


def table(folder):
    with (folder / "study.csv").open(newline="", encoding="utf-8") as stream:
        return list(csv.DictReader(stream))


def test_cases_are_the_product_and_stay_in_their_folder(tmp_path):
    variants = {"../../up": {"optimiser": "cg"}, "plain": {}}
    sweep = {"noise": [0.1, 0.2, 0.1], "omega": [10, 15], "seeds": [1, 2, 3], "variants": variants}
    cases = read_study(write_study(tmp_path, **sweep))
    assert len({case.folder for case in cases}) == len(cases) == 2 * 2 * 3 * 2
    assert {Path(case.folder).parent for case in cases} == {Path("runs")}
    assert sum(case.settings.optimiser == "cg" for case in cases) == 12


def test_a_study_grows_skips_what_is_finished_and_outlives_a_failure(tmp_path, capsys):
    out = tmp_path / "out"
    assert main(["study", write_study(tmp_path), "--out", str(out)]) == 0
    (first,) = table(out)
    expected = score(tiny_run.result().final, tiny_run.medium())["blurred_error"]
    assert (first["phantom"], float(first["blurred_error"])) == (f"'{PHANTOM}", expected)

    variants = {"default": {}, "too short": {"duration": 0.1}}
    wider = write_study(tmp_path, noise=[0.002, 0.2], variants=variants)
    assert main(["study", wider, "--out", str(out)]) == 2
    printed = capsys.readouterr()
    assert "4 cases, of which 1 are finished" in printed.out
    assert "2 of 4 cases failed" in printed.err
    rows = table(out)
    assert rows[0] == first
    assert float(rows[1]["blurred_error"]) != pytest.approx(expected)
    assert all("`duration`" in row["stopped"] for row in rows[2:])
    assert imread(out / "study.png")[..., :3].std() > 0.02


def test_a_study_notices_a_changed_table_and_gives_the_warnings_of_run(tmp_path, capsys):
    labels = np.zeros((9, 9, 9), np.uint8)
    labels[3:6, 3:6, 3:6] = 1
    np.save(tmp_path / "labels.npy", labels)
    settings = tiny_run.SETTINGS.changed(
        labels="names.csv", voxel_mm=(4, 4, 4), refinements=0, permittivity_max=1.5, tol1=0.5
    )
    study = {"phantoms": "labels.npy", "settings": settings.differences()}
    (tmp_path / "s.toml").write_text(tomli_w.dumps(study), "utf-8")

    def run_with(permittivity):
        rows = f"label,permittivity,conductivity\n0,5,0\n1,{permittivity},0\n"
        (tmp_path / "names.csv").write_text(rows)
        assert main(["study", str(tmp_path / "s.toml"), "--out", str(tmp_path / "out")]) == 0
        return table(tmp_path / "out")[0], capsys.readouterr().out

    first, printed = run_with(20)
    for expected in ("`permittivity_max`", "`tol1` has no effect"):
        assert expected in first["warnings"] and expected in printed
    assert run_with(20)[0] == first
    changed, printed = run_with(12)
    assert "has changed" in printed and changed["peak_error"] != first["peak_error"]


def test_a_study_sweeps_rings_and_marks_what_is_not_explained(tmp_path, capsys):
    tiny_run.write_phantom(tmp_path / "block.npz")
    study = {
        "phantoms": "block.npz",
        "preset": "ring",
        "settings": tiny_ring.SETTINGS.differences(),
    }
    study["variants"] = {"ten": {}, "four": {"antenna_count": 4}}
    (tmp_path / "s.toml").write_text(tomli_w.dumps(study), "utf-8")
    line = ["study", str(tmp_path / "s.toml"), "--out", str(tmp_path)]
    assert main(line) == 0
    assert "NOT EXPLAINED: 1 of 2" in capsys.readouterr().out.splitlines()[-1]
    rows = table(tmp_path)
    assert [(row["explained"], row["omega"]) for row in rows] == [("True", ""), ("False", "")]
    assert rows[0]["warnings"] == "" and rows[1]["warnings"].count("too few") == 1
    assert main(line) == 0 and "of which 2 are finished" in capsys.readouterr().out


def test_a_finished_case_of_an_earlier_release_is_kept_with_its_presets(tmp_path, capsys):
    variants = {"same": {}, "changed since": {"preset": "tissue"}}
    quick = {key: QUICK[key] for key in ("sampling_mm", "omega", "views", "iterations", "threads")}
    quick |= {"refinements": 0, "scaling": "physical"}
    # Version 5 had these bounds in the preset `tissue`.
    former = {"preset": "tissue", "permittivity_min": 0.8, "permittivity_max": 12}
    path = write_study(tmp_path, settings=quick, variants=variants | {"changed since": former})
    assert main(line := ["study", path, "--out", str(tmp_path)]) == 0
    rows = table(tmp_path)
    for path in tmp_path.glob("runs/*/summary.json"):
        earlier = {"format_version": 2, "inputs": {"source": "an earlier digest"}}
        path.write_text(json.dumps(json.loads(path.read_bytes()) | earlier))
    write_study(tmp_path, settings=quick, variants=variants)
    capsys.readouterr()
    assert main(line) == 0 and table(tmp_path) == rows
    printed = capsys.readouterr().out
    assert "keeps the presets" in printed and "of which 2 are finished" in printed


def test_a_case_in_a_scanner_is_solved_anew_if_its_model_of_metal_was_another(tmp_path):
    settings = Settings.from_preset("scanner", scanner="sample:bath")
    medium = place("sample:breast", settings)
    summary = {"complete": True, "inputs": Record.of(medium, settings).inputs}
    for version, is_kept in ((3, True), (2, False)):
        (tmp_path / "summary.json").write_text(json.dumps(summary | {"format_version": version}))
        assert was_run_on(tmp_path, medium, settings) is is_kept


def test_the_plot_puts_the_noise_in_order_and_marks_only_what_was_judged():
    common = {"phantom": "a", "variant": "default", "omega": 40}
    found = [(0.1, 0.5, False), (0.01, 0.2, None), (0.03, 0.3, True), (0.03, 0.4, True)]
    rows = [common | {"noise": n, "blurred_error": e, "explained": x} for n, e, x in found]
    (panel,) = study_figure(rows).axes
    cross, mean = panel.lines
    assert [label.get_text() for label in panel.get_xticklabels()] == ["0.01", "0.03", "0.1"]
    assert mean.get_ydata() == pytest.approx([0.2, 0.35, 0.5]) and cross.get_ydata() == [0.5]


def test_a_case_that_does_not_fit_on_a_worker_says_so(tmp_path, capsys):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with distributed.LocalCluster(
        1, threads_per_worker=1, processes=False, memory_limit=0, **local
    ) as cluster:
        cluster.workers[0].memory_manager.memory_limit = 300e6
        line = [write_study(tmp_path), "--scheduler", cluster.scheduler_address]
        assert main(["study", *line, "--out", str(tmp_path)]) == 2
    assert "0.24 GB of one worker thread" in capsys.readouterr().err
