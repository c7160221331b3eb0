"""The files behind `sample:NAME`: synthetic ones in the package, and published ones online.

A published file is fetched once and checked against its hash. The samples here are phantoms.
"""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from napari_microwave.cache import cache_folder
from napari_microwave.errors import InputError
from napari_microwave.model.phantoms.synthetic import CREDIT as SYNTHETIC_CREDIT

PREFIX = "sample:"
TIMEOUT_SECONDS = 20
GITHUB = "https://raw.githubusercontent.com"
PACKAGED = Path(__file__).parents[1] / "sample_data"

# Called with the bytes received and the total, 0 if unknown. It may raise `Cancelled`.
Progress = Callable[[int, int], None]

PAPER_CREDIT = (
    "Beilina & Lindström, Electronics 11(9):1359 (2022); derived from phantom 012204 of the UWCEM "
    "Numerical Breast Phantom Repository, University of Wisconsin-Madison (Zastrow et al. 2008)"
)
PELICANO_CREDIT = "Pelicano et al., Sensors 21:8265 (2021) and PLoS One 19(5):e0302974 (2024)"

_PAPER = f"{GITHUB}/ProjectWaves24/DDFEMFDMMaxwell/7451525c110e38ce2b70d5be3d9e6e1dd1f3688c"
_PELICANO = f"{GITHUB}/acpelicano/breast_models_repository/54fc1bf70affdc9b6e40570a7bb9061bd5df87aa"


@dataclass(frozen=True)
class Sample:
    """A phantom that needs no file of the user's. One with no `url` ships with the package."""

    title: str
    credit: str
    url: str | None = None
    sha256: str | None = None


SAMPLES = {
    "breast": Sample("Synthetic breast with a tumour", SYNTHETIC_CREDIT),
    "fatty": Sample("Synthetic fatty breast", SYNTHETIC_CREDIT),
    "dense": Sample("Synthetic dense breast", SYNTHETIC_CREDIT),
    "paper-test1": Sample(
        "Beilina & Lindström, Test 1",
        PAPER_CREDIT,
        f"{_PAPER}/GeomTest1.zip",
        "c867b4cca529c097a40bdc80eae5b6ac07ad49f5103d23ae9f57ed41e94fbffc",
    ),
    "paper-test2": Sample(
        "Beilina & Lindström, Test 2",
        PAPER_CREDIT,
        f"{_PAPER}/MeshesTest2.zip",
        "a66cc8f95a81020f9624e93ff5439b732420469ce2eaa9e433af2ef9f46f7b46",
    ),
    "pelicano-08": Sample(
        "Pelicano exam 08",
        PELICANO_CREDIT,
        f"{_PELICANO}/Exam_08/Label_map_detailed.zip",
        "59e84dbb4d86c9b53bc76b529ec013926946349de190095034df54889c39f3b3",
    ),
    "pelicano-13": Sample(
        "Pelicano exam 13",
        PELICANO_CREDIT,
        f"{_PELICANO}/Exam_13/Label_map_detailed.zip",
        "d584e3f32d78c0e180028df9724341c968dc66cd59f4573fb6a5a0a2d249e274",
    ),
}


def sample_path(name: str, progress: Progress | None = None) -> Path:
    """The sample's file, which is downloaded first unless it is in the package or the cache."""
    if name not in SAMPLES:
        names = ", ".join(PREFIX + known for known in SAMPLES)
        raise InputError(f"there is no such sample. Use one of {names}.")
    sample = SAMPLES[name]
    if sample.url is None:
        return PACKAGED / f"{name}.npz"
    return downloaded(sample.url, sample.sha256, f"{name}.zip", progress)


def downloaded(url: str, sha256: str | None, name: str, progress: Progress | None) -> Path:
    """The file `name` in the cache, which is fetched first unless it is there and whole."""
    import pooch  # slow to import, and most runs download nothing

    target = cache_folder() / name
    bar = _ProgressBar(progress) if progress else False
    downloader = pooch.HTTPDownloader(bar, chunk_size=2**16, timeout=TIMEOUT_SECONDS)
    try:
        pooch.retrieve(url, sha256, target.name, target.parent, downloader=downloader)
    except OSError as error:
        raise InputError(
            f"{url} could not be downloaded ({type(error).__name__}). If this "
            f"machine is offline, fetch the file elsewhere and save it as {target}."
        ) from error
    except ValueError as error:
        raise InputError(
            f"what came from {url} is not the published file: its SHA-256 differs. "
            "Try again, and check for a proxy or a login page on this network."
        ) from error
    return target


@dataclass
class _ProgressBar:
    """A callback in the form of the tqdm bar that pooch expects."""

    report: Progress
    total: int = 0
    received: int = 0

    def update(self, count: int) -> None:
        self.received += count
        self.report(min(self.received, self.total or self.received), self.total)

    def close(self) -> None:
        self.received = 0

    reset = close
