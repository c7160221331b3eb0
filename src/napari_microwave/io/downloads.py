"""Published files, fetched once and checked against their hashes."""

from collections.abc import Callable
from pathlib import Path

from napari_microwave.cache import cache_folder
from napari_microwave.errors import InputError

PREFIX = "sample:"
TIMEOUT_SECONDS = 20
GITHUB = "https://raw.githubusercontent.com"
PACKAGED = Path(__file__).parents[1] / "sample_data"

# Called with the bytes received and the total, 0 if unknown. It may raise `Cancelled`.
Progress = Callable[[int, int], None]


def downloaded(url: str, sha256: str | None, name: str, progress: Progress | None) -> Path:
    """The file `name` in the cache, which is fetched first unless it is there and whole."""
    import pooch  # slow to import, and most runs download nothing

    target = cache_folder() / name
    cache = target.parent
    if target.is_file() and pooch.file_hash(str(target)) == sha256:
        return target
    downloader = pooch.HTTPDownloader(
        progressbar=_ProgressBar(progress) if progress else False,
        chunk_size=2**16,
        timeout=TIMEOUT_SECONDS,
    )
    try:
        pooch.retrieve(url, sha256, target.name, cache, downloader=downloader)
    except OSError as error:
        raise InputError(
            f"{url} could not be downloaded to {cache} ({type(error).__name__}). If this "
            f"machine is offline, fetch the file elsewhere and save it as {target}."
        ) from error
    except ValueError as error:
        raise InputError(
            f"what came from {url} is not the published file: its SHA-256 differs. "
            "Try again, and check for a proxy or a login page on this network."
        ) from error
    return target


class _ProgressBar:
    """A callback in the form of the tqdm bar that pooch expects."""

    def __init__(self, report: Progress) -> None:
        self.report = report
        self.total = 0
        self.received = 0

    def update(self, count: int) -> None:
        self.received += count
        self.report(min(self.received, self.total or self.received), self.total)

    def reset(self) -> None:
        self.received = 0

    def close(self) -> None:
        """There is nothing to release."""
