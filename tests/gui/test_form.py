import shlex

import numpy as np
import pytest
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QApplication

from napari_microwave import Settings
from napari_microwave.runs.command_line import command_line
from napari_microwave.settings import PRESETS


def test_every_setting_has_a_control_with_a_tooltip(empty_workbench):
    form = empty_workbench.form
    assert {*form.fields, "tissues"} == set(Settings.model_fields)
    assert all(field.widget.native.toolTip() for field in form.fields.values())


@pytest.mark.parametrize("preset", PRESETS)
def test_a_preset_fills_the_form_but_for_the_phantom_and_the_computer(empty_workbench, preset):
    form = empty_workbench.form
    form.change(preset="paper" if preset == "multiview" else "multiview")
    form.change(breast="left", scheduler="tcp://127.0.0.1:8786")
    form.change(preset=preset)
    kept = {"breast": "left", "scheduler": "tcp://127.0.0.1:8786", "threads": 1}
    assert form.settings == Settings.from_preset(preset, **kept)


def test_settings_survive_a_file(empty_workbench, tmp_path):
    settings = Settings.from_preset(
        "tissue", crop=(0, 9, 1, 8, 2, 7), tissues={"skin": (31.5, 2.25)}, tol2=1.234567891e-9
    )
    empty_workbench.form.settings = settings
    empty_workbench.files.save_settings(tmp_path / "mine.toml")
    empty_workbench.form.settings = Settings()
    empty_workbench.files.open(str(tmp_path / "mine.toml"))
    assert empty_workbench.form.settings == settings


def test_omega_is_shown_with_its_frequency_and_a_warning(workbench, settle):
    workbench.form.change(omega=40.0, background_permittivity=5.0)
    settle(workbench)
    assert workbench.form.fields["omega"].unit.text() == "= 8.5 GHz"
    assert "nodes a wavelength" in workbench.warning.text()
    assert "GB" in workbench.estimate.text()


@pytest.mark.parametrize(
    ("key", "text"), [("noise", "ten"), ("views", "+z/z"), ("duration", "0.5"), ("omega", "")]
)
def test_a_wrong_value_is_flagged_at_its_field(workbench, settle, key, text):
    field = workbench.form.fields[key]
    former, field.widget.value = field.widget.value, text
    settle(workbench)
    assert field.problem.isVisible()
    workbench.run_button.click()
    settle(workbench)
    assert not any(run.iterates for run in workbench.runner.runs)
    field.widget.value = former
    settle(workbench)
    assert not field.problem.isVisible()


def test_the_set_up_follows_the_settings(workbench, settle):
    sampled, outline = (workbench.viewer.layers[name] for name in ("Sampled phantom", "Set-up"))
    coarse, two_views = sampled.data, len(outline.faces)
    workbench.form.change(sampling_mm=4.0, views=("+z/y",))
    settle(workbench)
    assert len(np.unique(sampled.data)) > len(np.unique(coarse))
    assert len(outline.faces) < two_views

    workbench.form.tissues.cells["malignant"][0].value = "49,5"
    settle(workbench)
    assert workbench.form.settings.tissues == {"malignant": (49.5, 6.0)}
    assert sampled.data.max() == pytest.approx(49.5)


def test_the_copied_command_repeats_the_form(workbench, tiny):
    workbench.files.copy_command()
    copied = QApplication.clipboard().text()
    assert copied == command_line("sample:breast", tiny)
    assert shlex.split(copied)[:3] == ["napari-microwave", "run", "sample:breast"]


def test_names_are_not_markup(empty_workbench, settle):
    empty_workbench.viewer.add_image(np.ones((2, 2, 8, 8)), name="<b>scan</b>")
    settle(empty_workbench)
    message = empty_workbench.status.error
    assert message.text().startswith("<b>scan</b>: the image is 4D")
    assert message.textFormat() == Qt.TextFormat.PlainText
