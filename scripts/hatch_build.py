"""Build hook: napari looks for the manifest and samples inside the package, so put them there."""

import shutil
from pathlib import Path

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class CopyIntoPackage(BuildHookInterface):
    def initialize(self, version, build_data):
        root = Path(self.root)
        if version == "editable":
            # It reads the package from src/, where git ignores these copies.
            package = root / "src" / "napari_microwave"
            shutil.copyfile(root / "napari.yaml", package / "napari.yaml")
            shutil.copytree(root / "sample_data", package / "sample_data", dirs_exist_ok=True)
        else:
            for name in ("napari.yaml", "sample_data"):
                build_data["force_include"][str(root / name)] = f"napari_microwave/{name}"
