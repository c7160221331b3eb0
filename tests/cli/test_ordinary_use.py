"""What a laboratory meets: odd text, huge counts, a full disk and a read-only install."""

import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from references import tiny_ring
from references.made_images import image

import napari_microwave as mw
from napari_microwave.cli import main
from napari_microwave.io.results import save_result

ODD = "".join(map(chr, [*range(1, 161), 0x2028, 0xFEFF]))


@pytest.fixture(autouse=True)
def inside(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("conductivity", ["known", "unknown"])
def test_a_run_says_if_it_was_given_the_true_conductivity(capsys, conductivity):
    words = "--omega 10 --set sampling_mm=14 --set views=+z/y --set iterations=1 --set threads=1"
    chosen = ["--set", "conductivity=unknown"] * (conductivity == "unknown")
    assert main(["run", "sample:breast", *words.split(), *chosen, "--out", "o"]) == 0
    for text in (capsys.readouterr().out, json.loads(Path("o/summary.json").read_bytes())["given"]):
        assert ("given the true conductivity σ" in text) == (conductivity == "known")


@pytest.mark.parametrize("key", ["labels", "antenna_table", "scanner", "start_image", "outline"])
def test_a_setting_takes_a_path_and_keeps_any_character_of_it(key):
    settings = mw.Settings.from_preset("scanner", **{key: Path(ODD)})
    assert getattr(mw.Settings.from_toml(settings.to_toml()), key) == str(Path(ODD))


def test_a_no_break_space_is_a_space_outside_quotes(capsys):
    text = 'noise = 0.03 # it\'s\n band_ghz = [1, 2]\nvariable = "a b"\n'.replace(" ", "\xa0")
    settings = mw.Settings.from_toml(text)
    assert (settings.noise, settings.band_ghz, settings.variable) == (0.03, (1, 2), "a\xa0b")
    Path("s.toml").write_text("noise\u202f=\xa00.03\n", "utf-8")
    assert main(["info", "sample:breast", "--settings", "s.toml", "--set", "band_ghz=1,\xa02"]) == 0


def test_any_character_can_be_stored():
    text, data = f"{ODD}\0\udce9", tiny_ring.measurements()
    data = replace(data, scan=replace(data.scan, notes=(text,)))
    settings = tiny_ring.SETTINGS.changed(variable=ODD + "\0")
    mw.save_measurements("a.h5", data, settings=settings, credit=text)
    assert mw.load_scan("a.h5").notes[0].startswith(ODD)
    mw.write_outputs("o", replace(image(), notes=(text,), settings=settings), credit=text)
    stored = mw.load_result("o/result.h5")
    assert stored.notes[0].startswith(ODD) and stored.settings == settings


@pytest.mark.parametrize(
    ("line", "limit"),
    [
        ("training-set --count 1000000000", "100,000"),
        ("run sample:breast --set views=" + "+z/y," * 121, "120"),
        ("run sample:breast --set receiver_spacing_mm=1e-6", "1,000,000"),
        ("run sample:breast --preset ring --set band_ghz=1e-9,1", "0.01 GHz"),
        ("beamform sample:scan --set radar_region_mm=0,0,0,1e9,1e9,1e9", "to 100000"),
        ("figure a.h5 --panels" + " image" * 27, "26"),
    ],
    ids=lambda words: words[:30],
)
def test_a_count_past_its_limit_is_refused(capsys, line, limit):
    save_result("a.h5", image())
    assert main([*line.split(), "--out", "o.png"]) == 2
    assert limit in capsys.readouterr().err and not Path("o.png").exists()


def test_an_array_has_a_limit():
    with pytest.raises(mw.InputError, match="at most 100,000"):
        mw.ring(10**9, 50)


@pytest.mark.skipif(sys.platform == "win32", reason="it has no limit on a file's size")
def test_a_full_disk_is_named_and_costs_no_earlier_file(capsys):
    import resource

    save_result("a.h5", image())
    data = tiny_ring.measurements()
    mw.save_measurements("s.s10p", data)
    assert main(["figure", "a.h5", "--out", "f.pdf"]) == 0
    before = {file: file.read_bytes() for file in Path().iterdir()}
    # Only the empty scan, which has few digits, fits.
    data = replace(data, scan=replace(data.scan, empty=np.ones_like(data.scan.empty)))
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    try:
        resource.setrlimit(resource.RLIMIT_FSIZE, (len(before[Path("s.s10p")]) // 2, limits[1]))
        with pytest.raises(mw.InputError, match="cannot be written"):
            mw.save_measurements("s.s10p", data, overwrite=True)
        resource.setrlimit(resource.RLIMIT_FSIZE, (2000, limits[1]))
        lines = [f"export a.h5 --out f.{end}" for end in ("svg", "vtu", "xdmf", "mha", "nii")]
        for line in ("figure a.h5 --overwrite --out f.pdf", *lines):
            assert main(line.split()) == 2 and "cannot be written" in capsys.readouterr().err
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert {file: file.read_bytes() for file in Path().iterdir()} == before


def test_every_module_imports_with_no_folder_for_compiled_code(monkeypatch):
    program = """
import importlib, pkgutil, numba.core.caching, napari_microwave
numba.core.caching.CacheImpl._locator_classes.clear()
for module in pkgutil.walk_packages(napari_microwave.__path__, "napari_microwave."):
    if ".gui" not in module.name:
        importlib.import_module(module.name)
"""
    monkeypatch.delenv("NUMBA_CACHE_LOCATOR_CLASSES", raising=False)
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0 and done.stderr.count("Set NUMBA_CACHE_DIR") == 1, done.stderr


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="it needs a device that is always full")
def test_output_to_a_full_disk_is_named():
    program = "import sys; from napari_microwave.cli import main; sys.exit(main())"
    with Path("/dev/full").open("w") as full:
        line = [sys.executable, "-c", program, "settings", "--toml", "ring"]
        done = subprocess.run(line, stdout=full, stderr=subprocess.PIPE, text=True)
    assert done.returncode == 2 and done.stderr.endswith("(No space left on device).\n")


def test_a_step_file_is_named_in_the_place_of_a_scanner(capsys):
    Path("tank.step").write_text("ISO-10303-21;\nHEADER;\n")
    for line in ("info tank.step", "run sample:breast --scanner tank.step --out o"):
        assert main(line.split()) == 2 and "a STEP file. Export" in capsys.readouterr().err
