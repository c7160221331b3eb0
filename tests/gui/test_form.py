import shlex

import numpy as np
import pytest
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QApplication
from references.mouse import choose, menu, panel, type_in

from napari_microwave import Settings, load_phantom, place
from napari_microwave.model.phantoms.tissues import Tissue
from napari_microwave.runs.choices import command_line
from napari_microwave.runs.forecast import forecast
from napari_microwave.settings.presets import PRESETS


def test_every_setting_has_a_control_with_a_tooltip(empty_workbench):
    form = empty_workbench.form
    assert {*form.fields, "tissues"} == set(Settings.model_fields)
    assert all(field.control.toolTip() for field in form.fields.values())


@pytest.mark.parametrize("preset", PRESETS)
def test_a_preset_fills_the_form_but_for_the_phantom_and_the_computer(
    empty_workbench, preset, settle
):
    workbench = empty_workbench
    settle(workbench)
    type_in(workbench, preset="paper" if preset == "multiview" else "multiview")
    type_in(workbench, breast="left", scheduler="tcp://127.0.0.1:8786")
    type_in(workbench, preset=preset)
    kept = {"breast": "left", "scheduler": "tcp://127.0.0.1:8786", "threads": 1}
    assert workbench.state.settings == Settings.from_preset(preset, **kept)


def test_only_what_bears_on_the_open_data_is_shown_and_run_says_why_it_is_off(workbench, settle):
    form, run = workbench.form, workbench.buttons.run

    def offered():
        return {key for key, field in form.fields.items() if not field.title.isHidden()}

    assert [form.fields[key].title.text() for key in form.essentials[:3]] == [
        "Scaling weights", "Noise", "ω",
    ]  # fmt: skip
    assert "views" in offered() and not {"band_ghz", "beamformer"} & offered()
    form.fields["walls"].control.setCurrentIndex(2)
    assert workbench.state.settings.walls == "absorbing"
    choose(form.fields["walls"].control, "unset")
    assert workbench.state.settings.walls is None
    type_in(workbench, duration=0.5)
    settle(workbench)
    assert not run.isEnabled() and "duration" in run.toolTip().lower()
    workbench.files.open("sample:scan")
    settle(workbench)
    assert form.essentials[:3] == ("background_permittivity", "background_conductivity", "band_ghz")
    assert "beamformer" in offered() and not {"views", "omega", "noise"} & offered()
    assert run.isEnabled() and workbench.buttons.wave.isHidden()


def test_settings_survive_a_file(empty_workbench, tmp_path, settle):
    settings = Settings.from_preset(
        "tissue", crop=(0, 9, 1, 8, 2, 7), tissues={"skin": (31.5, 2.25)}, tol2=1.234567891e-9
    )
    empty_workbench.controller.fill(settings)
    menu(empty_workbench, "Save settings", tmp_path / "mine.toml")
    settle(empty_workbench)
    empty_workbench.controller.fill(Settings())
    empty_workbench.files.open(str(tmp_path / "mine.toml"))
    assert empty_workbench.state.settings == settings


def test_omega_is_shown_with_its_frequency_and_a_warning(workbench, settle):
    type_in(workbench, omega=40.0, background_permittivity=5.0)
    settle(workbench)
    assert workbench.form.fields["omega"].unit.text() == "= 8.5 GHz"
    assert "blurred" in workbench.status.warning.text()
    assert "“Sampling” (Settings > Medium)" in workbench.status.warning.text()
    assert "GB" in workbench.status.estimate.text()
    where = workbench.buttons.run.pos()
    type_in(workbench, omega="forty")
    settle(workbench)
    assert workbench.form.fields["omega"].unit.text() == ""
    assert workbench.buttons.run.pos() == where


@pytest.mark.parametrize("preset", PRESETS)
def test_no_preset_starts_with_a_warning(preset):
    settings = Settings.from_preset(preset)
    assert not forecast(place(load_phantom("sample:breast"), settings), settings).warnings


def test_another_preset_keeps_the_noise_that_was_typed(empty_workbench, settle):
    workbench = empty_workbench
    type_in(workbench, noise=0.25)
    type_in(workbench, preset="tissue")
    assert (workbench.state.settings.noise, workbench.state.settings.omega) == (0.25, 40)
    settle(workbench)
    assert "The preset has “Noise” 0.03" in empty_workbench.status.text.text()


def test_hovering_names_the_tissue_with_its_values(workbench):
    layer, point = workbench.state.layer, workbench.viewer.dims.point
    assert layer.get_value(point, world=True) == Tissue.MALIGNANT
    assert "malignant, ε: 45 ε₀, σ: 6 S/m" in layer.get_status(point, world=True)["value"]


@pytest.mark.parametrize(
    ("key", "text"), [("noise", "ten"), ("views", "+z/z"), ("duration", "0.5"), ("omega", "")]
)
def test_a_wrong_value_is_flagged_at_its_field(workbench, settle, until, key, text):
    field = workbench.form.fields[key]
    former = field.control.text()
    field.control.setText(text)
    settle(workbench)
    assert field.problem.isVisible()
    workbench.buttons.run.click()
    settle(workbench)
    assert not any(run.iterates for run in workbench.state.runs)
    refusals = []
    workbench.state.events.obstacle.connect(lambda: refusals.append(workbench.state.refusal))
    field.control.setText(former)
    until(workbench.buttons.run.isEnabled)
    assert refusals[0]  # Run has not waited for the preview, which lifts that
    settle(workbench)
    assert not field.problem.isVisible()


def test_the_set_up_follows_the_settings(workbench, settle):
    sampled = workbench.viewer.layers["Sampled phantom"]
    coarse = sampled.data
    type_in(workbench, sampling_mm=4.0, views=("+z/y",))
    settle(workbench)
    assert len(np.unique(sampled.data)) > len(np.unique(coarse))
    assert "1 plane wave" in dict(panel(workbench, "Subject").legend.entries).values()

    workbench.form.cells["malignant", 0].native.setText("49,5")
    settle(workbench)
    assert workbench.state.settings.tissues == {"malignant": (49.5, 6.0)}
    assert sampled.data.max() == pytest.approx(49.5)


def test_the_copied_command_repeats_the_form(workbench, tiny):
    menu(workbench, "Copy the command")
    copied = QApplication.clipboard().text()
    assert copied == command_line("sample:breast", tiny)
    assert shlex.split(copied)[:3] == ["napari-microwave", "run", "sample:breast"]


def test_names_are_not_markup(empty_workbench, settle):
    empty_workbench.viewer.add_image(np.ones((2, 2, 8, 8)), name="<b>scan</b>")
    settle(empty_workbench)
    message = empty_workbench.status.error
    assert message.text().startswith("<b>scan</b>: the image is 4D")
    assert message.textFormat() == Qt.TextFormat.PlainText
