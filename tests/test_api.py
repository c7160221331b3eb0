from pathlib import Path

import napari_microwave as mw

PAGE = Path(__file__).parents[1] / "docs" / "api.md"


def test_every_public_name_loads_and_is_documented():
    page = PAGE.read_text("utf-8")
    for name in mw.__all__:
        assert getattr(mw, name).__name__ == name
        assert f"`{name}" in page
