"""Programs that follow a release's manual keep working.

The first release wrote surface.json, and released-calls.txt holds the calls of the latest manual.
"""

import argparse
import hashlib
import inspect
import json
from pathlib import Path

import pytest
import yaml
from references import tiny_run

import napari_microwave as mw
from napari_microwave.cli import parser
from napari_microwave.settings.presets import lacking_in

ROOT = Path(__file__).parents[1]
RELEASED = json.loads((ROOT / "tests/io/fixtures/release-1/surface.json").read_bytes())
CALLS = (ROOT / "tests/io/fixtures/released-calls.txt").read_text("utf-8").splitlines()
# surface.json lists every member without an underscore. No manual has named these.
UNDOCUMENTED = {
    "settings": "deepest_level tissue_table",
    "phantom": "cropped fraction named_curves with_tumour",
    "view": "far",
    "source": "axis kind lit_side",
    "scene": "around lattice_mm time_unit_ns to_mm to_scaled",
    "voxels": "cropped from_spacing",
    "run": "resumed",
    "iterate": "gradient_norm iteration smoothing_ns",
    "traces": "predicted smoothed",
    "mesh": "added_by axis_edges cells lattice_shape leaves norm numbers on_lattice refined",
    "grid": "around cell_volume fem_shape halved inner inner_shape inner_start step",
}


def test_every_public_name_loads_and_is_documented():
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    for name in mw.__all__:
        assert getattr(getattr(mw, name), "__name__", name) == name
        assert f"`{name}" in page


def assert_takes_the_same_calls(function, released):
    """`released` lists name, kind, and whether optional. New parameters must be optional."""
    now = inspect.signature(function).parameters
    for place, (name, kind, optional) in enumerate(released):
        assert name in now, f"{function} lost `{name}`"
        if kind == "POSITIONAL_OR_KEYWORD":
            assert (list(now)[place], now[name].kind.name) == (name, kind)
        assert not optional or now[name].default is not inspect.Parameter.empty
    for name in now.keys() - {name for name, *_ in released}:
        variable = now[name].kind.name.startswith("VAR")
        assert variable or now[name].default is not inspect.Parameter.empty, f"{function}: {name}"


@pytest.mark.parametrize("name", RELEASED["names"])
def test_names_and_signatures(name):
    assert name in mw.__all__
    if RELEASED["names"][name] is not None:
        assert_takes_the_same_calls(getattr(mw, name), RELEASED["names"][name])


@pytest.mark.parametrize("call", CALLS, ids=lambda call: call.partition("(")[0])
def test_the_latest_manuals_calls(call):
    name, _, parameters = call.removeprefix("mw.").partition("(")
    exec(f"def released({parameters}: ...", scope := {})
    released = inspect.signature(scope["released"]).parameters.values()
    assert_takes_the_same_calls(
        getattr(mw, name),
        [
            (each.name, each.kind.name, each.default is not each.empty)
            for each in released
            if each.kind != each.VAR_KEYWORD
        ],
    )


def test_documented_attributes_of_what_is_returned(tmp_path):
    phantom = mw.load_phantom(tiny_run.write_phantom(tmp_path / "block.npz"))
    medium, data, result = tiny_run.medium(), tiny_run.measurements(), tiny_run.result()
    with mw.Run(tmp_path, medium, tiny_run.SETTINGS) as run:
        objects = {
            "settings": tiny_run.SETTINGS, "phantom": phantom, "medium": medium,
            "measurements": data, "view": data.views[0], "source": data.views[0].source,
            "scene": medium.scene, "voxels": phantom.grid, "run": run, "result": result,
            "iterate": result.final, "traces": result.final.traces, "mesh": result.final.mesh,
            "grid": result.final.mesh.grid,
        }  # fmt: skip
    for kind, members in RELEASED["objects"].items():
        for name, parameters in members.items():
            if name in UNDOCUMENTED.get(kind, "").split():
                continue
            member = getattr(objects[kind], name)
            if parameters is not None:
                assert_takes_the_same_calls(member, parameters)


@pytest.mark.parametrize("name", RELEASED["commands"])
def test_commands_and_flags(name):
    (commands,) = (a for a in parser()._actions if isinstance(a, argparse._SubParsersAction))
    actions = (commands.choices[name] if name else parser())._actions
    released = RELEASED["commands"][name]
    assert {flag for action in actions for flag in action.option_strings} >= {*released["flags"]}
    assert [a.option_strings or "positional" for a in actions if a.required] == released["required"]


def test_napari_ids():
    offered = yaml.safe_load((ROOT / "napari.yaml").read_text("utf-8"))["contributions"]
    now = {
        "commands": {command["id"] for command in offered["commands"]},
        "samples": {sample["key"] for sample in offered["sample_data"]},
        "widgets": {widget["display_name"] for widget in offered["widgets"]},
        "patterns": {p for reader in offered["readers"] for p in reader["filename_patterns"]},
    }
    for kind, released in RELEASED["napari"].items():
        assert now[kind] >= {*released}


@pytest.mark.parametrize("name", RELEASED["presets"])
def test_a_file_of_that_release_gets_the_preset_that_it_meant(name):
    released = mw.Settings.model_validate(RELEASED["presets"][name] | lacking_in(1))
    assert mw.Settings.from_toml(f'format_version = 1\npreset = "{name}"') == released


@pytest.mark.parametrize(
    ("name", "released"),
    [
        ("own_phantom.py", "ed27674f368f"),
        ("reconstruct_sample.py", "3b587b4558aa"),
        ("study.toml", "c481bcd4f43a"),
    ],
)
def test_the_examples_that_are_run_are_the_released_ones(name, released):
    """tests/cli/test_examples.py runs them."""
    text = (ROOT / "examples" / name).read_text("utf-8")
    assert hashlib.sha256(text.encode()).hexdigest()[:12] == released
