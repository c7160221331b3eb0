"""A run in a folder: cancelled, damaged, resumed, and told from other runs."""

from itertools import islice

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from references import tiny_ring, tiny_run
from references.tiny_run import SETTINGS

from napari_microwave import Cancelled, InputError, Run, load_result


def cancel_midway(folder):
    with Run(folder, tiny_run.medium(), SETTINGS) as run, pytest.raises(Cancelled):
        list(run.iterates(cancelled=lambda: len(run.result.iterates) >= 4))
    return run


def checkpoints(folder):
    return sorted(
        (folder / "unfinished" / "checkpoints").iterdir(), key=lambda path: int(path.stem)
    )


def recalled(iterate):
    """A checkpoint holds no predicted data, so only a solve gives an iterate those."""
    return iterate.traces is None and iterate.spectra is None


def test_resuming_repeats_no_work_and_changes_no_number(tmp_path):
    expected = tiny_run.result()
    assert cancel_midway(tmp_path).summary["complete"] is False
    assert len(load_result(tmp_path / "result.h5").iterates) == 4
    simulated = (tmp_path / "unfinished" / "measurements.h5").stat().st_mtime_ns
    with Run(tmp_path, tiny_run.medium(), SETTINGS.changed(memory_gb=3)) as run:
        run.measurements()
        assert (tmp_path / "unfinished" / "measurements.h5").stat().st_mtime_ns == simulated
        iterates = list(run.iterates())
    assert run.resumed and run.summary["complete"]
    assert all(map(recalled, iterates[:4])) and not recalled(iterates[-1])
    assert [it.misfit for it in iterates] == [it.misfit for it in expected.iterates]
    assert_array_equal(iterates[-1].nodal_permittivity, expected.final.nodal_permittivity)
    assert not (tmp_path / "unfinished").exists()
    with pytest.raises(InputError, match="earlier result"):
        Run(tmp_path, tiny_run.medium(), SETTINGS)


@pytest.mark.parametrize("case", [tiny_run, tiny_ring], ids=["plane waves", "scan"])
def test_resuming_does_not_depend_on_the_last_bits(tmp_path, case):
    """As if another processor had made the checkpoints, and had rounded otherwise."""
    with Run(tmp_path, case.medium(), case.SETTINGS) as run:
        begun = list(islice(run.iterates(), len(case.result().iterates) - 1))
    rng = np.random.default_rng(0)
    for path in checkpoints(tmp_path):
        with np.load(path) as file:
            arrays = dict(file)
        for name in arrays.keys() & {"model", "gradient"}:
            arrays[name] *= 1 + 1e-6 * rng.standard_normal(arrays[name].shape, np.float32)
        np.savez(path, **arrays)
    with Run(tmp_path, case.medium(), case.SETTINGS) as run:
        again = list(run.iterates())[: len(begun)]
    assert all(map(recalled, again))
    assert [it.misfit for it in again] == [it.misfit for it in begun]
    assert run.result.final.misfit == pytest.approx(case.result().final.misfit, rel=1e-3)


def test_a_torn_or_damaged_checkpoint_is_solved_again(tmp_path):
    cancel_midway(tmp_path)
    torn, damaged, empty = checkpoints(tmp_path)[1:4]
    torn.write_bytes(torn.read_bytes()[:-100])
    whole = bytearray(damaged.read_bytes())
    whole[len(whole) // 2] ^= 0x01
    damaged.write_bytes(whole)
    empty.write_bytes(b"")
    with Run(tmp_path, tiny_run.medium(), SETTINGS) as run:
        iterates = list(run.iterates())
    assert recalled(iterates[0])
    assert [it.misfit for it in iterates] == [it.misfit for it in tiny_run.result().iterates]


def test_another_run_is_refused_unless_it_may_overwrite(tmp_path):
    cancel_midway(tmp_path)
    with pytest.raises(InputError, match="`seed` = 0"):
        Run(tmp_path, tiny_run.medium(), SETTINGS.changed(seed=1))
    other = tiny_run.medium()
    other.permittivity[0, 0, 0] += 1
    with pytest.raises(InputError, match="other input"):
        Run(tmp_path, other, SETTINGS)
    assert (tmp_path / "unfinished" / "run.json").is_file()
    with Run(tmp_path, other, SETTINGS, overwrite=True) as run:
        assert not run.resumed
        assert not (tmp_path / "unfinished" / "measurements.h5").exists()


def test_one_run_at_a_time_and_none_leaves_an_empty_claim(tmp_path):
    with Run(tmp_path, tiny_run.medium(), SETTINGS):
        with pytest.raises(InputError, match="another run is at work"):
            Run(tmp_path, tiny_run.medium(), SETTINGS, overwrite=True)
        assert (tmp_path / "unfinished" / "run.json").is_file()
    assert not list(tmp_path.iterdir())


def test_an_outline_in_memory_shapes_the_image_and_tells_runs_apart(tmp_path):
    data, half = tiny_ring.measurements(), np.indices((21, 21))[0] < 10
    settings = tiny_ring.SETTINGS.changed(outline=half)
    with Run(tmp_path, data, settings) as run:
        next(run.iterates())
    with pytest.raises(InputError, match="with `outline` = "):
        Run(tmp_path, data, settings.changed(outline=~half))
    with Run(tmp_path, data, tiny_ring.SETTINGS.changed(outline=half.copy())) as run:
        iterates = list(run.iterates())
    assert recalled(iterates[0]) and "given in Python" in load_result(tmp_path).settings.outline
    # The disc has ε = 20 on both sides, and the liquid has 10.
    assert iterates[-1].permittivity()[14, 10, 0] == pytest.approx(10)
    assert tiny_ring.result().final.permittivity()[14, 10, 0] > 17
