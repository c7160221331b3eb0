"""On a package of two small files, since the real kernels take long to compile."""

import os
import subprocess
import sys

import pytest

LOOP = """
from napari_microwave.solvers.backend import cached
from toy.part import part

@cached
def loop():
    return part()

loop()  # compiling makes Python forget which warnings it has shown

@cached
def other():
    return part()
"""
PART = "from numba import njit\n\n@njit\ndef part():\n    return {}\n"
PROGRAM = "from toy.loop import loop; print(loop(), loop(), len(loop.stats.cache_hits))"


@pytest.fixture
def toy(tmp_path):
    (tmp_path / "toy").mkdir()
    (tmp_path / "toy" / "loop.py").write_text(LOOP)
    (tmp_path / "toy" / "part.py").write_text(PART.format(1))
    return tmp_path / "toy"


def run(toy, **variables):
    environment = {key: value for key, value in os.environ.items() if "NUMBA_CACHE" not in key}
    return subprocess.run(
        [sys.executable, "-B", "-c", PROGRAM],
        cwd=toy.parent, env=environment | variables, capture_output=True, text=True, check=True,
    )  # fmt: skip


def test_only_a_change_in_an_imported_file_is_compiled_anew(toy):
    assert run(toy).stdout.split() == ["1", "1", "0"]
    (toy / "unrelated.py").write_text("VALUE = 3")
    assert run(toy).stdout.split() == ["1", "1", "1"]
    (toy / "part.py").write_text(PART.format(2))
    assert run(toy).stdout.split() == ["2", "2", "0"]


@pytest.mark.skipif(sys.platform == "win32", reason="Windows finds its cache folder elsewhere")
def test_without_a_cache_folder_it_compiles_in_memory_and_says_so_once(toy):
    # Files in place of the folders stop root too.
    (toy / "__pycache__").touch()
    blocked = str(toy / "__pycache__" / "home")
    ended = run(toy, HOME=blocked, XDG_CACHE_HOME=blocked)
    assert ended.stdout.split() == ["1", "1", "0"]
    assert ended.stderr.count("compiled anew at each start") == 1
