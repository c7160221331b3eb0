import json
import shutil
from pathlib import Path

import nibabel
import numpy as np
import pytest

import napari_microwave as mw
from napari_microwave.cli import main

SETTINGS = mw.Settings.from_preset(
    "ring", antenna_count=6, sampling_mm=6, band_ghz=(0.8, 1.4), threads=1, conductivity="known"
)
BOX = (40, 44, 44)


def truth(case):
    return nibabel.load(case / "true_permittivity.nii.gz")


def test_the_breasts_vary_in_one_set_up_and_a_cluster_resumes_to_the_same(tmp_path):
    distributed = pytest.importorskip("distributed")
    cases = mw.training_set(tmp_path / "whole", 3, SETTINGS, box_mm=BOX)
    data = [mw.load_measurements(case / "scan.h5") for case in cases]
    assert len({np.count_nonzero(truth(case).get_fdata() != 10) for case in cases}) == 3
    for case, each in zip(cases, data, strict=True):
        assert each.known_conductivity is None and each.scene.voxels == data[0].scene.voxels
        np.testing.assert_array_equal(each.scene.region_mm, data[0].scene.region_mm)
        np.testing.assert_array_equal(
            each.scan.antennas.positions_mm, data[0].scan.antennas.positions_mm
        )
        np.testing.assert_allclose(truth(case).affine, each.scene.voxels.affine)

    mw.training_set(tmp_path / "parts", 1, SETTINGS, box_mm=BOX)
    told = []
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with distributed.LocalCluster(1, threads_per_worker=2, processes=False, **local) as cluster:
        again = mw.training_set(
            tmp_path / "parts", 3, SETTINGS.changed(scheduler=cluster.scheduler_address),
            box_mm=BOX, progress=lambda done, count: told.append(done),
        )  # fmt: skip
    assert told == [1, 2, 3]
    resumed = mw.load_measurements(again[2] / "scan.h5")
    np.testing.assert_array_equal(resumed.scan.values, data[2].scan.values)
    with pytest.raises(mw.InputError, match="another `seed`"):
        mw.training_set(tmp_path / "parts", 4, SETTINGS.changed(seed=1), box_mm=BOX)


def test_a_folder_of_phantoms_keeps_their_sizes(tmp_path, capsys):
    folder = tmp_path / "phantoms"
    folder.mkdir()

    def write(name, side_mm, voxel_mm):
        block = np.pad(np.full((side_mm // voxel_mm,) * 3, 30.5), 3, constant_values=1)
        nibabel.save(nibabel.Nifti1Image(block, np.diag([voxel_mm] * 3 + [1])), folder / name)

    write("a.nii", 20, 1)
    write("b.nii", 32, 4)
    words = f"--phantoms {folder} --box-mm 40 44 44 --set antenna_count=6 --set sampling_mm=6"
    command = ["training-set", *words.split(), "--set", "labels=permittivity", "--out"]
    assert main([*command, str(tmp_path / "set")]) == 0
    for case, side_mm in (("00000", 20), ("00001", 32)):
        values = truth(tmp_path / "set" / case).get_fdata()
        assert set(np.unique(values)) == {10, 30.5} and 4 * np.sum(values > 10) == side_mm**2
    again = [*command, str(tmp_path / "set")]
    write("b.nii", 32, 2)  # the same block in another file
    assert main(again) == 0
    write("b.nii", 24, 4)
    assert main(again) == 2 and "00001: its scan was made from another" in capsys.readouterr().err
    shutil.rmtree(tmp_path / "set" / "00001")
    assert main(again) == 0 and 4 * np.sum(truth(tmp_path / "set/00001").get_fdata() > 10) == 24**2
    write("0.nii", 60, 4)
    assert main([*command, str(tmp_path / "other")]) == 2
    assert "do not fit" in capsys.readouterr().err


@pytest.mark.parametrize("version", [1, 2])
def test_a_set_of_each_version_goes_on(tmp_path, version):
    stored = Path(__file__).parents[1] / "io" / "fixtures" / f"training-{version}.json"
    shutil.copy(stored, tmp_path / "training.json")
    assert (mw.training_set(tmp_path, 1, SETTINGS, box_mm=BOX)[0] / "scan.h5").is_file()


def test_a_set_does_not_go_on_with_other_antennas_under_the_same_name(tmp_path):
    settings = SETTINGS.changed(antenna_table=tmp_path / "ring.csv")
    mw.write_antennas(tmp_path / "ring.csv", mw.ring(6, radius_mm=50, centre_mm=(20, 22, 22)))
    mw.training_set(tmp_path / "set", 1, settings, box_mm=BOX)
    wider = mw.ring(6, radius_mm=55, centre_mm=(20, 22, 22))
    mw.write_antennas(tmp_path / "ring.csv", wider, overwrite=True)
    with pytest.raises(mw.InputError, match="made with another `antennas`"):
        mw.training_set(tmp_path / "set", 2, settings, box_mm=BOX)


def test_phantoms_may_be_given_as_objects(tmp_path):
    breast = mw.synthetic_breast(shape=(28, 30, 30))
    (case,) = mw.training_set(tmp_path, None, SETTINGS, phantoms=[breast], box_mm=BOX)
    wanted = mw.place(breast, SETTINGS).permittivity
    assert np.sum(truth(case).get_fdata() != 10) == np.sum(wanted != 10) > 100
    with pytest.raises(mw.InputError, match="the type Sequence"):
        mw.training_set(tmp_path, 1, SETTINGS, phantoms=breast)


def test_the_released_set_goes_on_with_the_same_breasts(real_data, tmp_path, monkeypatch):
    stored = real_data.parent / "released-8919a01"
    monkeypatch.chdir(shutil.copytree(stored, tmp_path / "old", copy_function=shutil.copyfile))
    record = json.loads(Path("training/training.json").read_bytes())
    settings = mw.Settings(**{key: record[key] for key in record.keys() & mw.Settings.model_fields})
    shutil.move("training/00001", "before")
    cases = mw.training_set("training", 2, settings, box_mm=record["box_mm"])
    np.testing.assert_array_equal(truth(cases[1]).get_fdata(), truth(Path("before")).get_fdata())
