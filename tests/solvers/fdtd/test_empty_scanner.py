"""The empty scanner is solved once, and then comes from the cache."""

import numpy as np
import pytest
from references.tiny_scanner import write_scanner

from napari_microwave import Settings
from napari_microwave.cache import CACHE_VARIABLE, cached_array
from napari_microwave.io.toml_files import read_scanner
from napari_microwave.solvers.executor import Executor
from napari_microwave.solvers.fdtd.antennas import Wires
from napari_microwave.solvers.fdtd.grid import YeeGrid
from napari_microwave.solvers.fdtd.solver import YeeSolver


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv(CACHE_VARIABLE, str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def empty(tmp_path):
    """Reads the scanner anew, as a later run does. Gives S, and whether that took a solve."""

    def matrix(step_mm=10, hertz=1e9, conductivity="0.5"):
        path, shares = write_scanner(tmp_path / "scanner.toml", ports=2), []
        path.write_text(path.read_text().replace("ity = 0.5", f"ity = {conductivity}"))
        scanner, frequencies = read_scanner(path), np.array([hertz])
        grid = YeeGrid.covering(scanner.bounds_mm, step_mm, scanner)
        solver = YeeSolver(Wires.of(scanner), scanner, grid, frequencies, 3.0)
        found = solver.empty_matrix(
            Executor(Settings(threads=1)), frequencies, progress=shares.append
        )
        return found, bool(shares)

    return matrix


def test_the_second_time_takes_no_solve(empty):
    (first, solved), (second, solved_again) = empty(), empty()
    assert solved and not solved_again and np.array_equal(first, second)


@pytest.mark.parametrize("change", [{"step_mm": 9}, {"hertz": 1.1e9}, {"conductivity": "0.6"}])
def test_another_grid_band_or_scanner_is_solved_anew(empty, change):
    assert not np.array_equal(empty()[0], empty(**change)[0])


def test_a_file_that_was_cut_short_is_replaced(empty, folder):
    first, _ = empty()
    (path,) = folder.rglob("*.npz")
    path.write_bytes(path.read_bytes()[:100])
    (second, solved), (_, solved_again) = empty(), empty()
    assert solved and not solved_again and np.array_equal(first, second)


def test_no_damaged_byte_gives_an_error_or_other_values(folder):
    values = np.array([1 + 2j, 3j])
    cached_array(np.copy, values)
    (path,) = folder.rglob("*.npz")
    whole = path.read_bytes()
    for place, byte in enumerate(whole):
        path.write_bytes(whole[:place] + bytes([byte ^ 0x41]) + whole[place + 1 :])
        assert np.array_equal(cached_array(np.copy, values), values)


def test_a_cache_that_cannot_be_written_only_costs_time(empty, folder):
    folder.write_text("A file, where the folder should be.")
    (first, _), (second, solved_again) = empty(), empty()
    assert solved_again and np.array_equal(first, second)
