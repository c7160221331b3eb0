import shlex

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from napari_microwave import Settings
from napari_microwave.cli.arguments import parser
from napari_microwave.cli.options import chosen_settings
from napari_microwave.runs.choices import assigned, command_line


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
    words = shlex.split(command_line(f"a b;$({text})", wanted, "-out"))
    arguments = parser().parse_args(words[1:])
    assert (arguments.phantom, arguments.out) == (f"a b;$({text})", "./-out")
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
