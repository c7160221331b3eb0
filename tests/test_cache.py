"""Nothing that was cached is taken after its inputs, the source or a library have changed."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from napari_microwave import Sphere, cache
from napari_microwave.cache import CACHE_VARIABLE, cached_array


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv(CACHE_VARIABLE, str(tmp_path / "cache"))


def drawn(*inputs):
    """Never the same twice."""
    return np.random.default_rng().random(1)


def test_inputs_count_by_their_values():
    ball, equal, other = (Sphere(np.zeros(3), radius) for radius in (1.0, 1.0, 1.001))
    first = cached_array(drawn, ball, ball)
    assert first == cached_array(drawn, ball, equal) != cached_array(drawn, ball, other)


def test_a_closure_is_refused_since_it_could_hide_an_input():
    with pytest.raises(Exception, match="local object"):
        cached_array(lambda: np.zeros(1))


def test_another_version_of_a_library_computes_anew(monkeypatch):
    first, version = cached_array(drawn), cache.version
    monkeypatch.setattr(cache, "version", lambda name: version(name) + "1" * (name == "scipy"))
    assert cached_array(drawn) != first


def test_a_change_to_any_numerical_source_computes_anew(tmp_path):
    package = tmp_path / "napari_microwave"
    shutil.copytree(Path(cache.__file__).parent, package, ignore=shutil.ignore_patterns("__pyc*"))
    code = "import os, napari_microwave.cache as c; print(bytes(c.cached_array(os.urandom, 8)))"
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}

    def after_a_change_to(name):
        with (package / name).open("a") as source:
            source.write("# changed\n")
        return subprocess.check_output([sys.executable, "-c", code], env=environment)

    names = "gui/launch.py", "gui/hooks.py", "model/materials.py", "calibration/gains.py"
    found = [after_a_change_to(name) for name in names]
    assert found[0] == found[1] and len(set(found)) == 3
