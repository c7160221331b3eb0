"""Settings that come from a file."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from napari_microwave.errors import InputError
from napari_microwave.io.files import naming, read_text
from napari_microwave.settings import SettingError, Settings


@contextmanager
def naming_settings(source: object) -> Iterator[None]:
    """Like `naming`, and a wrong setting is blamed on `source` too."""
    with naming(source):
        try:
            yield
        except SettingError as error:
            raise InputError(str(error)) from error


def load_settings(path: str | Path, preset: str | None = None) -> Settings:
    """Keys that the TOML file lacks come from `preset`, or else from the preset that it names."""
    with naming_settings(path):
        return Settings.from_toml(read_text(Path(path).expanduser()), preset)
