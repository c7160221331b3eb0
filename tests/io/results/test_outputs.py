import csv
import json
import re
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import meshio
import nibabel
import numpy as np
import pytest
import SimpleITK
from IPython.core.formatters import DisplayFormatter
from matplotlib.image import imread
from numpy.testing import assert_allclose, assert_array_equal
from references import made_images, tiny_run
from scipy import ndimage

from napari_microwave import (
    Box,
    InputError,
    Material,
    Result,
    Scanner,
    Solid,
    export,
    load_result,
    score,
    write_outputs,
)
from napari_microwave.inversion.iterates import Verdict
from napari_microwave.io.figures import plot
from napari_microwave.io.results import HISTORY, load_truth, save_result
from napari_microwave.io.summary import NOT_EXPLAINED
from napari_microwave.io.writing import AlreadyExists, atomic
from napari_microwave.model.mesh import Mesh
from napari_microwave.model.phantoms.voxels import VoxelGrid
from napari_microwave.model.scene import Scene
from napari_microwave.simulation.residuals import Spectra

# It permutes and mirrors the axes.
AFFINE = np.array([[0, 5, 0, 10], [4, 0, 0, -20], [0, 0, 6, 30], [0, 0, 0, 1.0]])


def with_final(**changes):
    return Result(tiny_run.SETTINGS, (replace(tiny_run.result().final, **changes),))


def test_result_round_trip(tmp_path):
    result = tiny_run.result()
    save_result(tmp_path / "r.h5", result)
    loaded = load_result(tmp_path / "r.h5")
    assert loaded.settings == result.settings
    assert loaded.final.mesh.depth == 1
    for found, saved in zip(loaded.iterates, result.iterates, strict=True):
        assert all(getattr(found, name) == getattr(saved, name) for name in HISTORY)
        assert_array_equal(found.permittivity(), saved.permittivity())
        assert_array_equal(found.conductivity(), saved.conductivity())
    assert_array_equal(loaded.final.traces.predicted, result.final.traces.predicted)
    assert load_truth(tmp_path / "r.h5") is None


def test_folder_is_complete_and_replaced_only_on_request(tmp_path):
    result, truth = tiny_run.result(), tiny_run.medium()
    write_outputs(tmp_path, result, truth, credit="made up")
    assert {path.name for path in tmp_path.iterdir()} == {
        *(f"{name}{sd}.nii.gz" for name in ("permittivity", "conductivity") for sd in ("", "_sd")),
        *("mesh.vtu", "overview.png", "history.csv", "settings.toml", "result.h5", "summary.json"),
    }
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["scores"] == score(result.final, load_truth(tmp_path / "result.h5"))
    assert (summary["complete"], summary["credit"]) == (True, "made up")
    assert summary["meshes"][1]["nodes"] == result.final.mesh.node_count
    conductivity = nibabel.load(tmp_path / "conductivity.nii.gz").get_fdata()
    assert_array_equal(conductivity, result.final.conductivity())

    other = with_final(nodal_conductivity=None, stopped="")
    with pytest.raises(AlreadyExists, match="--overwrite"):
        write_outputs(tmp_path, other)
    assert json.loads((tmp_path / "summary.json").read_text()) == summary
    assert write_outputs(tmp_path, other, overwrite=True)["complete"] is False
    assert not (tmp_path / "conductivity.nii.gz").exists()


@pytest.mark.parametrize("volume_name", ["v.mha", "V.NII.GZ"])
@pytest.mark.parametrize("mesh_name", ["m.vtu", "m.xdmf"])
def test_mesh_lies_over_the_volume(tmp_path, volume_name, mesh_name):
    final, scene = tiny_run.result().final, tiny_run.medium(affine=AFFINE).scene
    ramp = (1 + scene.to_mm(final.mesh.points) @ [0.01, 0.02, 0.04]).astype(np.float32)
    result = with_final(scene=scene, nodal_permittivity=ramp)
    export(result, tmp_path / volume_name)
    export(result, tmp_path / mesh_name)
    assert len(list(tmp_path.iterdir())) == 2

    mesh = meshio.read(tmp_path / mesh_name)
    corners = mesh.points[mesh.cells_dict["tetra"]]
    assert (np.linalg.det(corners[:, 1:] - corners[:, :1]) > 0).all()
    image = SimpleITK.ReadImage((tmp_path / volume_name).rename(tmp_path / volume_name.lower()))
    lps = mesh.points * [-1, -1, 1]
    index = np.array([image.TransformPhysicalPointToContinuousIndex(point) for point in lps])
    inside = ((index > 1) & (index < np.subtract(image.GetSize(), 2))).all(axis=1)
    volume = SimpleITK.GetArrayFromImage(image).T
    assert inside.sum() > 50
    sampled = ndimage.map_coordinates(volume, index[inside].T, order=1)
    assert_allclose(mesh.point_data["permittivity"][inside], sampled, rtol=1e-4)


def test_a_slice_in_a_lossy_liquid_and_open_space_is_stored_and_exported(tmp_path):
    affine = np.array([[2, 0, 0, -30], [0, -2, 0, 20], [0, 0, 2, 7], [0, 0, 0, 1.0]])
    region = np.array([[0.0, 0, 0], [60, 40, 0]])
    scene = Scene(
        VoxelGrid((31, 21, 1), affine), region + [[-16, -16, 0], [16, 16, 0]], region, 10.0,
        background_conductivity=0.15, walls="absorbing",
    )  # fmt: skip
    mesh = Mesh(scene.grid(4))
    mesh = mesh.refined(np.arange(mesh.size) == mesh.size // 3)
    x_mm = scene.nodes_mm(mesh)[:, 0].astype(np.float32)
    conductivity = np.full(mesh.size, 0.5 / scene.conductivity_unit, np.float32)
    result = with_final(
        scene=scene, mesh=mesh, nodal_permittivity=1 + x_mm / 60, nodal_conductivity=conductivity,
        nodal_sd=None,
    )  # fmt: skip
    write_outputs(tmp_path, result)
    loaded = load_result(tmp_path / "result.h5").final
    assert loaded.mesh.grid == mesh.grid and mesh.grid.layers and loaded.mesh.depth == 1
    assert_array_equal(loaded.permittivity(), result.final.permittivity())
    assert nibabel.load(tmp_path / "permittivity.nii.gz").shape == (31, 21, 1)

    exported = meshio.read(tmp_path / "mesh.vtu")
    (x, y, z), values = exported.points.T, exported.point_data
    inside = (np.abs(x) < 30.01) & (np.abs(y) < 20.01)
    assert (z == 7).all() and 0 < inside.mean() < 1
    assert_allclose(values["permittivity"], np.where(inside, 15 + x / 6, 10), rtol=1e-5)
    assert_allclose(values["conductivity"], np.where(inside, 0.5, 0.15), rtol=1e-5)
    corners = exported.points[exported.cells_dict["triangle"], :2]
    assert (np.linalg.det(corners[:, 1:] - corners[:, :1]) > 0).all()


def test_figures_from_several_threads(tmp_path):
    names = ["a.png", "b.pdf", "c.svg"]
    result, truth = with_final(nodal_conductivity=None), tiny_run.medium()
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda name: export(result, tmp_path / name, truth=truth), names))
    assert imread(tmp_path / "a.png")[..., :3].std() > 0.1
    assert (tmp_path / "b.pdf").read_bytes().startswith(b"%PDF")
    assert "Truth" in (tmp_path / "c.svg").read_text()


def test_verdict_notes_and_spectra_are_stored_and_summarised(tmp_path):
    spectra = Spectra(np.array([1.0]), np.array([[3, 7]]), np.array([[1 + 2j]]), np.array([[-1j]]))
    verdict = Verdict(False, ("It is wrong.",), {"unexplained": 0.75})
    result = replace(with_final(spectra=spectra, verdict=verdict), notes=("乳房 was left out.",))
    write_outputs(tmp_path, result)
    loaded, summary = load_result(tmp_path), json.loads((tmp_path / "summary.json").read_bytes())
    assert (loaded.explained, loaded.final.verdict) == (False, verdict)
    assert loaded.warnings == summary["warnings"] == ["It is wrong.", "乳房 was left out."]
    assert (summary["explained"], summary["evidence"]) == (False, {"unexplained": 0.75})
    for name, values in vars(spectra).items():
        assert_array_equal(getattr(loaded.final.spectra, name), values)


def test_an_image_that_was_never_judged_does_not_count_as_explained(tmp_path):
    described = write_outputs(tmp_path, with_final(stopped="", verdict=None))
    assert described["explained"] is False and "not judged" in described["warnings"][0]


def figure_texts(result, path):
    export(result, path)
    return re.findall(r"<!-- (.*) -->", path.read_text("utf-8"))


def test_a_figure_gives_the_verdict_and_the_files_coordinates(tmp_path):
    scene = tiny_run.medium(affine=AFFINE + np.outer([0, -300, 0, 0], [0, 0, 0, 1])).scene
    verdict = Verdict(False, ("The table $a_^$.csv is wrong.",))
    texts = figure_texts(with_final(scene=scene, verdict=verdict), tmp_path / "bad.svg")
    assert {NOT_EXPLAINED, "• The table $a_^$.csv is wrong.", "−300"} <= set(texts)
    assert any(re.fullmatch(r". \(mm\), at y = -\d{3} mm", text) for text in texts)
    assert NOT_EXPLAINED not in figure_texts(with_final(verdict=Verdict(True)), tmp_path / "ok.svg")


def test_figures_cut_through_the_breast_and_not_the_chest(tmp_path):
    body = made_images.image().final  # its peak is at z = 6 mm
    chest = Solid(Material("muscle", 50), Box(np.array([[0, -99, 17], [200, 99, 99]])), (), True)
    scene = replace(body.scene, scanner=Scanner(Material("liquid", 5), (chest,), ()))
    above = scene.to_world(scene.nodes_mm(body.mesh))[:, 2] > 17
    final = replace(body, scene=scene, nodal_permittivity=body.nodal_permittivity + 9 * above)
    result = replace(made_images.image(), iterates=(final,))
    assert "x (mm), at z = 6 mm" in figure_texts(result, tmp_path / "overview.svg")
    assert plot(result, panels="image").axes[0].get_xlabel().endswith("z = 6 mm")


@pytest.mark.filterwarnings("error")
def test_letters_that_the_font_lacks_come_from_another_or_are_spelt_out(tmp_path):
    # Matplotlib brings STIX, which has the second letter. No font has the last.
    result = with_final(verdict=Verdict(True, ("\u2a7d\u29c4 \U0003fffd",)))
    assert "• \u2a7d\u29c4 &lt;U+3FFFD&gt;" in figure_texts(result, tmp_path / "a.svg")


def test_a_second_run_is_drawn_where_it_lies():
    first = made_images.image(12)
    shifted = made_images.image(12, made_images.grid(first_mm=(76, -40, -14)))
    x, y, z = made_images.SPOT_MM
    figure = plot(first, second=shifted, panels=["second", "difference"], slice_mm=z)
    second, difference = (panel.images[0].get_array() for panel in figure.axes[:2])
    spot = round((x - 70) / 2), round((y + 44) / 2)
    assert second[spot] > 15 and abs(difference[spot]) < 0.1
    with pytest.raises(InputError, match="one frame"):
        plot(first, second=made_images.image(12, made_images.grid(first_mm=(500, 0, 0))))


def test_a_figure_shows_in_a_notebook_and_takes_an_array_as_its_truth():
    result = made_images.image(12)
    x, y, z = made_images.SPOT_MM
    line = [(x - 8, y, z), (x + 8, y, z)]
    figure = plot(result, 2 * result.final.permittivity(), panels="profile", line_mm=line)
    truth, image = (curve.get_ydata() for curve in figure.axes[0].lines)
    assert_allclose(truth, 2 * image, rtol=1e-5)
    at_the_spot = result.final.permittivity()[24, 15, 10]
    assert image[len(image) // 2] == pytest.approx(at_the_spot, rel=0.01)
    overview = plot(result, result.final.permittivity())  # that truth has no σ to show
    assert all(panel.has_data() for panel in overview.axes)
    shown, _ = DisplayFormatter().format(figure)
    assert "image/png" in shown


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"slice": 3}, "Did you mean `slice_mm`"),
        ({"slice_mm": 900}, "misses the image"),
        ({"panels": "truth"}, "Choose among image"),
        ({"limits": (3, 1)}, "lower limit first"),
        ({"axes": "xxy"}, "any order"),
        ({"colormap": "mud"}, "no colour map"),
        ({"iterate": 9}, "no iterate 9"),
    ],
)
def test_a_figure_that_cannot_be(options, words):
    with pytest.raises(InputError, match=words):
        plot(made_images.image(), **options)


def test_a_folder_stands_for_its_result_and_other_types_are_refused(tmp_path):
    first = write_outputs(tmp_path / "a", made_images.image(12))
    assert write_outputs(tmp_path / "b", tmp_path / "a") == first
    export(tmp_path / "a", tmp_path / "a.nii")
    assert nibabel.load(tmp_path / "a.nii").shape == tuple(first["shape"])
    with pytest.raises(InputError, match="the type Result, not Iterate"):
        export(made_images.image().final, tmp_path / "b.nii")


def test_history_keeps_text_as_text(tmp_path):
    export(with_final(stopped='=SUM(1,"2")\nmore', gradient_norm=-1.0), tmp_path / "h.csv")
    with (tmp_path / "h.csv").open(newline="", encoding="utf-8") as stream:
        (row,) = csv.DictReader(stream)
    assert (row["stopped"], row["gradient_norm"]) == ('\'=SUM(1,"2")\nmore', "-1.0")
    assert float(row["misfit"]) == tiny_run.result().final.misfit


def test_exports_that_cannot_be(tmp_path):
    with pytest.raises(InputError, match=r"\.nii\.gz"):
        export(tiny_run.result(), tmp_path / "a.docx")
    with pytest.raises(InputError, match="was given σ"):
        export(with_final(nodal_conductivity=None), tmp_path / "a.nii", quantity="conductivity")
    with pytest.raises(InputError, match="no iterate"):
        export(Result(tiny_run.SETTINGS), tmp_path / "a.nii")
    assert not list(tmp_path.iterdir())


def test_a_broken_off_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "kept.txt"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic(path, overwrite=True) as partial:
        partial.write_text("half")
        raise KeyboardInterrupt
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
