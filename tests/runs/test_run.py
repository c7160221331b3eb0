from itertools import islice

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from references import tiny_ring, tiny_run
from references.tiny_run import SETTINGS

from napari_microwave import Cancelled, InputError, load_result
from napari_microwave.io.writing import AlreadyExists
from napari_microwave.runs.journal import MAGIC, DiskJournal
from napari_microwave.runs.run import Run, is_unfinished
from napari_microwave.simulation.fits import Fit
from napari_microwave.simulation.wave_engine import WaveEngine
from napari_microwave.solvers.executor import Executor

DATA, KEYS = b"d" * 32, [b"a" * 32, b"b" * 32]


def filled(path):
    journal = DiskJournal(path, DATA)
    for number, key in enumerate(KEYS):
        journal[key] = Fit(number, 0.5, np.full((2, 3), number, np.float32))
    return path.read_bytes()


def test_journal_cut_or_damaged_anywhere_keeps_the_records_before(tmp_path):
    path = tmp_path / "journal.bin"
    whole = filled(path)
    header = len(MAGIC) + 4 + 32
    record = (len(whole) - header) // 2
    for place in range(header, len(whole)):
        flipped = whole[:place] + bytes([whole[place] ^ 0x80]) + whole[place + 1 :]
        for damaged in (whole[:place], flipped):
            path.write_bytes(damaged)
            journal = DiskJournal(path, DATA)
            assert len(journal) == (place - header) // record
            journal[KEYS[1]] = Fit(7, 0, np.ones((2, 1), np.float32))
            assert DiskJournal(path, DATA).get(KEYS[1]).misfit == 7


def test_journal_belongs_to_its_measurements_and_version(tmp_path):
    path = tmp_path / "journal.bin"
    whole = filled(path)
    assert DiskJournal(path, b"e" * 32).get(KEYS[0]) is None
    path.write_bytes(MAGIC + b"\x02" + whole[len(MAGIC) + 1 :])
    with pytest.raises(InputError, match="newer release"):
        DiskJournal(path, DATA)


def cancel_midway(folder):
    with Run(folder, tiny_run.medium(), SETTINGS) as run, pytest.raises(Cancelled):
        list(run.iterates(cancelled=lambda: len(run.result.iterates) >= 4))
    return run


def test_resuming_repeats_no_work_and_changes_no_number(tmp_path, monkeypatch):
    expected, fitted, fit = tiny_run.result(), [], WaveEngine.fit

    def noting(self, stage, model):
        fitted.append((stage.smoothing, model.tobytes()))
        return fit(self, stage, model)

    monkeypatch.setattr(WaveEngine, "fit", noting)
    assert cancel_midway(tmp_path).summary["complete"] is False
    assert len(load_result(tmp_path / "result.h5").iterates) == 4
    monkeypatch.delattr("napari_microwave.runs.run.simulate")
    with Run(tmp_path, tiny_run.medium(), SETTINGS.changed(memory_gb=3)) as run:
        iterates = list(run.iterates())
    assert run.resumed and run.summary["complete"]
    assert len(fitted) == len(set(fitted))
    assert [it.misfit for it in iterates] == [it.misfit for it in expected.iterates]
    assert_array_equal(iterates[-1].nodal_permittivity, expected.final.nodal_permittivity)
    assert not (tmp_path / "unfinished").exists()
    with pytest.raises(AlreadyExists, match="earlier result"):
        Run(tmp_path, tiny_run.medium(), SETTINGS)


def test_a_simulated_scan_resumes_from_its_journal(tmp_path, monkeypatch):
    with Run(tmp_path, tiny_ring.medium(), tiny_ring.SETTINGS) as run, pytest.raises(Cancelled):
        list(run.iterates(cancelled=lambda: len(run.result.iterates) >= 3))
    monkeypatch.delattr("napari_microwave.runs.run.simulate")
    monkeypatch.delattr(Executor, "map")
    with Run(tmp_path, tiny_ring.medium(), tiny_ring.SETTINGS) as again:
        replayed = list(islice(again.iterates(), 3))
    assert [it.misfit for it in replayed] == [it.misfit for it in run.result.iterates]


def test_another_run_is_refused_unless_it_may_overwrite(tmp_path):
    cancel_midway(tmp_path)
    with pytest.raises(AlreadyExists, match="`seed` = 0"):
        Run(tmp_path, tiny_run.medium(), SETTINGS.changed(seed=1))
    other = tiny_run.medium()
    other.permittivity[0, 0, 0] += 1
    with pytest.raises(AlreadyExists, match="other input"):
        Run(tmp_path, other, SETTINGS)
    assert is_unfinished(tmp_path)
    with Run(tmp_path, other, SETTINGS, overwrite=True) as run:
        assert not run.resumed
        assert not (tmp_path / "unfinished" / "measurements.h5").exists()


def test_one_run_at_a_time_and_none_leaves_an_empty_claim(tmp_path):
    with Run(tmp_path, tiny_run.medium(), SETTINGS):
        with pytest.raises(InputError, match="another run is at work"):
            Run(tmp_path, tiny_run.medium(), SETTINGS, overwrite=True)
        assert is_unfinished(tmp_path)
    assert not list(tmp_path.iterdir())
