"""The fixtures are outputs of gprMax 4.0.1, cut down to three receivers and the electric field.

Dipoles along z, x and y stand in turn in a liquid of ε = 10 and σ = 0.15 S/m, on cells of 4 mm.
"""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from napari_microwave import InputError, load_scan, ring
from napari_microwave.calibration.empty_fit import EmptyFit, lossy, modelled_channels
from napari_microwave.io.scans.antenna_tables import NeedsAntennas


@pytest.fixture
def folder(tmp_path):
    return Path(shutil.copytree(Path(__file__).parents[1] / "fixtures" / "gprmax", tmp_path / "a"))


def test_spectra_are_the_field_of_a_unit_current_moment(folder):
    scan = load_scan(folder / "empty2.h5")
    assert_array_equal(scan.antennas.directions, np.eye(3)[[2, 0, 1]])
    assert_allclose(scan.antennas.positions_mm[0], [136, 96, 114])
    scan = scan.with_channels(modelled_channels(scan))
    per_mm3 = EmptyFit(scan, lossy(10, 0.15, scan.frequencies_ghz)).modelled
    exact = 1e9 * per_mm3 / (2e9j * np.pi * scan.frequencies_ghz[:, None] * 8.8541878e-12)
    low = scan.frequencies_ghz < 1.3
    assert np.linalg.norm((scan.values - exact)[low]) < 0.03 * np.linalg.norm(exact[low])


def test_version_3_states_no_direction_or_waveform(folder):
    newer = load_scan(folder)
    for path in list(folder.iterdir()):
        with h5py.File(path, "r+") as file:
            del file["srcs/src1"].attrs["Polarisation"], file["srcs/src1/excitation"]
        path.rename(path.with_suffix(".out"))
    assert_array_equal(load_scan(folder).antennas.directions, newer.antennas.directions)
    with h5py.File(folder / "empty1.out", "r+") as file:
        del file["rxs/rx1"]
    with pytest.raises(NeedsAntennas, match="direction"):
        load_scan(folder)
    older = load_scan(folder, antennas=newer.antennas)
    waveform = older.values / newer.values[:, 1:]
    assert_allclose(waveform / waveform[:, :1], 1, rtol=1e-6)


@pytest.mark.parametrize(
    ("group", "name", "value", "message"),
    [
        ("/", "nsrc", 2, "once for each transmitter"),
        ("/", "Iterations", 10**9, "8 to 200,000 steps"),
        ("/", "nx_ny_nz", [1, 48, 48], "thin along z"),
        ("/", "dx_dy_dz", [0.002] * 3, "differ in cell size"),
        ("srcs/src1", "Type", "MagneticDipole", "is a MagneticDipole"),
    ],
)
def test_each_fault_is_named(folder, group, name, value, message):
    with h5py.File(folder / "empty2.h5", "r+") as file:
        file[group].attrs[name] = value
    with pytest.raises(InputError, match=message):
        load_scan(folder)


def test_no_file_of_a_series_is_skipped_or_doubled(folder):
    (folder / "empty4.h5").write_bytes((folder / "empty1.h5").read_bytes())
    with pytest.raises(InputError, match="same transmitter"):
        load_scan(folder)
    (folder / "empty4.h5").write_bytes(b"cut short")
    with pytest.raises(InputError, match="empty4.h5: .*damaged"):
        load_scan(folder)


@pytest.mark.parametrize("has_waveforms", [True, False])
def test_receivers_may_be_sources_that_are_off(folder, has_waveforms):
    plain, paths = load_scan(folder), sorted(folder.iterdir())
    for own in paths:
        with h5py.File(own, "r+") as file:
            file.attrs["nsrc"] = 3
            file.move("srcs/src1", "srcs/src3")
    for own in paths:
        with h5py.File(own, "r+") as file:
            for k, other in enumerate((path for path in paths if path != own), 1):
                with h5py.File(other) as source:
                    source.copy("srcs/src3", file, f"srcs/src{k}")
                file[f"srcs/src{k}/excitation/samples"][:] = 0
                if not has_waveforms:
                    del file[f"srcs/src{k}/excitation"]
    loaded = load_scan(folder)
    assert_array_equal(loaded.channels, plain.channels)
    assert_array_equal(loaded.values, plain.values)
    if has_waveforms:
        with h5py.File(paths[0], "r+") as file:
            file["srcs/src1/excitation/samples"][5] = 1
        with pytest.raises(InputError, match="empty1.h5: it has several sources"):
            load_scan(folder)


def test_a_merged_file_gives_way_to_its_parts(folder, tmp_path):
    plain = load_scan(folder)
    with h5py.File(merged := folder / "empty_merged.h5", "w") as file:
        file.attrs.update(Iterations=400, dt=1e-11, nrx=1)
        file["rxs/rx1/Ez"] = np.ones((400, 3))
    for path in (folder, merged):
        assert_array_equal(load_scan(path).values, plain.values)
        assert load_scan(path).notes[0].startswith("empty_merged.h5: merged")
    with pytest.raises(InputError, match="a merged file, without positions"):
        load_scan(merged.rename(tmp_path / merged.name))


def merge(paths, target):
    """As gprMax 4 does: it keeps the counts, and moves the positions."""
    runs = [h5py.File(path) for path in paths]
    with h5py.File(target, "w") as file:
        file.attrs.update(runs[0].attrs)
        file.create_group("trace_metadata").attrs["NumberOfTraces"] = len(runs)
        for name in ("srcs/src1", *(f"rxs/{rx}" for rx in runs[0]["rxs"])):
            file[f"trace_metadata/{name}/Position"] = [r[name].attrs["Position"] for r in runs]
            for field in runs[0][name].keys() - {"excitation"}:
                file[f"{name}/{field}"] = np.transpose([run[name][field] for run in runs])
    for run in runs:
        run.close()


def test_a_merged_file_of_version_4_is_read_beside_its_parts_or_alone(folder):
    plain, parts = load_scan(folder), sorted(folder.iterdir())
    merge(parts, merged := folder / "empty_merged.h5")
    for path in (folder, merged, parts[0]):
        assert_array_equal(load_scan(path).values, plain.values)
    for path in parts:
        path.unlink()
    alone = load_scan(merged)
    assert_array_equal(alone.antennas.positions_mm, plain.antennas.positions_mm)
    assert_array_equal(alone.antennas.directions, plain.antennas.directions)
    waveform = alone.values / plain.values
    assert_allclose(waveform / waveform[:, :1], 1, rtol=1e-6)


def test_a_port_study(tmp_path):
    values = np.random.default_rng(0).normal(0, 0.1, (4, 3, 3, 2)) @ [1, 1j]
    valid = np.ones(values.shape, np.uint8)
    values[0], valid[[0, 3]] = np.nan, 0
    with h5py.File(tmp_path / "m_study.h5", "w") as file:
        file.update(S=values, S_source=2 * values, valid_S=valid, frequency=[0, 1e9, 2e9, 3e9])
    scan = load_scan(tmp_path / "m_study.h5", antennas=ring(3, 20))
    assert scan.frequencies_ghz.tolist() == [1, 2] and "3 GHz" in scan.notes[0]
    assert_array_equal(scan.values, values[1:3, scan.channels[:, 1], scan.channels[:, 0]])
