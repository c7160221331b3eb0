"""Which settings apply to a run, and settings on a command line."""

import json
import re
import shlex
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from references import tiny_ring, tiny_run

import napari_microwave as mw
from napari_microwave import Settings
from napari_microwave.cli import main, parser
from napari_microwave.cli.common import chosen_settings
from napari_microwave.runs.choices import assigned, command_line, idle_settings


@settings(derandomize=True, deadline=None, max_examples=150)
@given(
    text=st.text(st.characters(codec="utf-8")),
    noise=st.floats(0, 1),
    preset=st.sampled_from(["paper", "multiview", "tissue"]),
)
def test_the_command_and_the_toml_repeat_the_settings(text, noise, preset):
    wanted = Settings.from_preset(
        preset, labels=text, noise=noise, views="-z/x", tissues={"skin": (30, 1)},
        calibrate=False, crop=(0, 9, 1, 8, 2, 7), tol1=1e-12, algorithm=5,
    )  # fmt: skip
    words = shlex.split(command_line(f"-a b;$({text})", wanted))
    arguments = parser().parse_args(words[1:])
    assert (arguments.source, arguments.out) == (f"./-a b;$({text})", Path("out"))
    assert chosen_settings(arguments) == wanted
    assert Settings.from_toml(wanted.to_toml()) == wanted


@pytest.mark.parametrize(
    ("assignments", "key", "value"),
    [
        ("optimiser=cg", "optimiser", "cg"),
        ("calibrate = False", "calibrate", False),
        ("noise=.05", "noise", 0.05),
        ("views=+z/y,-x/z", "views", ("+z/y", "-x/z")),
        ("views=[+z/y, -x/z]", "views", ("+z/y", "-x/z")),
        ("voxel_mm=1,2,3", "voxel_mm", (1, 2, 3)),
        ("variable=2024", "variable", "2024"),
        ("labels=C:\\my tables\\#1.csv", "labels", "C:\\my tables\\#1.csv"),
        ("variable=1\nnoise=0", "variable", "1\nnoise=0"),
        ("threads=2;threads=", "threads", None),
        (
            "tissues.skin=[30,1];tissues.muscle=50,2",
            "tissues",
            {"skin": (30, 1), "muscle": (50, 2)},
        ),
    ],
)
def test_assignments(assignments, key, value):
    assert assigned(Settings(), assignments.split(";")) == Settings(**{key: value})


def idle_in(text):
    return re.findall("The setting `(\\w+)` has no effect", text)


def test_a_run_warns_once_of_each_idle_setting(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tiny_run.write_phantom("block.npz")
    unused = {
        "tissues": {"skin": (30, 1)},  # the phantom has no tissues
        "tumour_centre_mm": (9, 9, 9),  # of no tumour
        "beta": 0.5,  # nothing is refined
        "antenna_count": 12,
    }
    used = {"seed": 3, "crop": (1, 12, 0, 11, 0, 10), "refinements": 0, "views": "+z/y"}
    chosen = tiny_run.SETTINGS.changed(iterations=1, **used, **unused)
    Path("s.toml").write_text(chosen.to_toml(), "utf-8")
    # A setting on the command line counts even at its preset's value.
    line = "run block.npz --settings s.toml --set beamformer=das --set voxel_mm=3 --out o"
    assert main(line.split()) == 0
    warnings = " ".join(json.loads(Path("o/summary.json").read_bytes())["warnings"])
    assert sorted(idle_in(warnings)) == sorted([*unused, "beamformer"])
    assert "--weights-table sets it" in warnings
    assert warnings.count("`voxel_mm`") == 1  # the phantom's reader has said so


def test_a_value_that_the_data_overrule_is_named_even_if_it_is_the_default(tmp_path, capsys):
    mw.save_measurements(tmp_path / "a.h5", tiny_ring.measurements(), settings=tiny_ring.SETTINGS)
    options = "--preset tissue --set background_permittivity=5 --set noise=0.01 --json"
    assert main(["info", str(tmp_path / "a.h5"), *options.split()]) == 0
    (warning,) = json.loads(capsys.readouterr().out)["findings"]
    assert "`background_permittivity`, so 10.0 is used" in warning


WAVES = tiny_run.SETTINGS.changed(refinements=0, views="+z/y", iterations=1)
OTHER_VALUES = """
absorbing_cells=5 antenna_count=7 antenna_tolerance_mm=0 band_ghz=1,2 beta=0.7 calibrate=false
coarse_stages=false cutoff=0.3 edge_refinements=1 field_of_view_mm=30 liquid_tolerance=0 omega=9
permittivity_max=2 permittivity_min=0.6 polarisation=TE ports_off=1 reach_mm=3 receivers=lit
refined_iterations=1 refined_narrowing=2 refined_share=0.9 slice_index=1 tie_conductivity=true
tol1=0.5 tol2=0.5 views=-x/y weights=test2 widest_smoothing=0.3
"""


@pytest.mark.parametrize("base", [WAVES, tiny_ring.SETTINGS.changed(iterations=1, refinements=0)])
def test_the_settings_that_count_as_idle_change_no_bit_of_the_image(base, tmp_path):
    def image(chosen):
        data = mw.simulate(mw.place(tmp_path / "block.npz", chosen), chosen)
        return list(mw.reconstruct(data, chosen))[-1].permittivity()

    tiny_run.write_phantom(tmp_path / "block.npz")
    idle = idle_settings(base, measured=False, scan=False, has_tissues=False)
    assert idle.keys() | idle_settings(base, True, True).keys() <= Settings.model_fields.keys()
    changes = [text for text in OTHER_VALUES.split() if text.partition("=")[0] in idle]
    assert len(changes) > 15 and (image(base) == image(assigned(base, changes))).all()
