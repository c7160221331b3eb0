import meshio
import numpy as np
import pytest
from napari.components import ViewerModel
from npe2 import PluginManager

from napari_microwave import load_phantom
from napari_microwave.gui.inputs import PhantomFile
from napari_microwave.model.phantoms.phantom import Phantom
from napari_microwave.model.phantoms.tissues import Tissue
from napari_microwave.model.phantoms.voxels import VoxelGrid


@pytest.fixture(autouse=True)
def registered():
    if "napari-microwave" not in PluginManager.instance():
        PluginManager.instance().register("napari-microwave")


def test_layers_are_saved_in_the_phantoms_frame_wherever_they_are_drawn(
    showing, finished_run, tmp_path
):
    layers, truth, final = showing.viewer.layers, finished_run.truth, finished_run.result.final
    assert layers["Truth"].translate.any()
    for name, file, values in (
        ("Truth", "a.nrrd", truth.permittivity),
        ("Truth", "a.mha", truth.permittivity),
        ("Permittivity", "a.nii.gz", final.permittivity()),
    ):
        layers[name].save(str(tmp_path / file), plugin="napari-microwave")
        loaded = load_phantom(tmp_path / file, labels="permittivity", breast="whole")
        np.testing.assert_array_equal(loaded.permittivity, values)
        np.testing.assert_allclose(loaded.grid.affine, truth.scene.voxels.affine)
    layers["Mesh"].save(str(tmp_path / "mesh.vtu"))
    assert len(meshio.vtu.read(tmp_path / "mesh.vtu").points) == final.mesh.node_count


@pytest.mark.parametrize("painted", [Tissue.MALIGNANT, Tissue.BENIGN])
@pytest.mark.parametrize("suffix", [".npz", ".nii.gz", ".mha", ".nrrd"])
def test_a_painted_phantom_loads_again_with_its_tissues(tmp_path, suffix, painted):
    tissues = load_phantom("sample:fatty").tissues
    affine = np.array([[0, 0, 2, 5], [-2, 0, 0, 6], [0, 2, 0, 7], [0, 0, 0, 1]])
    phantom = Phantom("turned", VoxelGrid(tissues.shape, affine), tissues=tissues)
    data, properties, _ = PhantomFile(phantom).layer_data()
    layer = ViewerModel().add_labels(data, **properties)
    layer.data[20:23, 30:33, 30:33] = painted
    layer.save(str(tmp_path / f"mine{suffix}"), plugin="napari-microwave")
    loaded = load_phantom(tmp_path / f"mine{suffix}", breast="whole")
    np.testing.assert_array_equal(loaded.tissues, layer.data)
    np.testing.assert_allclose(loaded.grid.affine, affine)
