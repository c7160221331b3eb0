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
        path = Path(path).expanduser()
        return with_paths_from(path.parent, Settings.from_toml(read_text(path), preset))


def with_paths_from(folder: Path, settings: Settings) -> Settings:
    """Paths count from `folder`, and from the working folder only where nothing is there."""
    found = settings.files(folder)
    return settings.changed(**{key: str(path.resolve()) for key, path in found.items()})


def settings_toml(settings: Settings) -> str:
    """For a file in another folder, from which relative paths would lead nowhere."""
    return with_paths_from(Path(), settings).to_toml()
