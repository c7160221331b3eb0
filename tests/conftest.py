from pathlib import Path

import pytest

from napari_microwave.cache import CACHE_VARIABLE

REAL_DATA = Path(__file__).parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def real_data():
    """The folder of real phantoms, which may not be redistributed with the project."""
    if not REAL_DATA.is_dir():
        pytest.skip(f"the real phantoms are not at {REAL_DATA}")
    return REAL_DATA


@pytest.fixture(scope="session", autouse=True)
def own_cache(tmp_path_factory):
    """The user's cache is neither read nor filled, not even by a test's child process."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv(CACHE_VARIABLE, str(tmp_path_factory.mktemp("cache")))
        yield
