"""The scans behind `sample:NAME`: a simulated one in the package, and measured ones online."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from napari_microwave.io.downloads import GITHUB, PACKAGED, PREFIX, Progress, downloaded
from napari_microwave.io.scans import fresnel
from napari_microwave.model.phantoms import synthetic

MERIT_CREDIT = (
    "O'Loughlin et al., EuCAP 2018, and Biomed. Phys. Eng. Express 4 (2018) 025036; from MERIT, "
    "under Apache-2.0"
)


@dataclass(frozen=True)
class ScanSample:
    """A sample with no `url` ships with the package."""

    title: str
    credit: str
    scan: str
    empty: str | None = None  # or the reference, for radar
    antennas: str | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)  # what its files do not say
    url: str | None = None  # of the folder
    sha256: Mapping[str, str] = field(default_factory=dict)  # of each file there


# fmt: off
SCAN_SAMPLES = {
    "scan": ScanSample(
        "Simulated scan of the synthetic breast, by 24 antennas",
        synthetic.CREDIT,
        "scan.s24p",
        "scan_empty.s24p",
        "scan_antennas.csv",
        {"background_permittivity": 10.0, "background_conductivity": 0.15},
    ),
    "fresnel": ScanSample(
        "Institut Fresnel: measured rods of foam and plastic",
        fresnel.CREDIT,
        "FoamDielExtTM.exp",
        url=f"{GITHUB}/cyclinghiter/InverseScattering/86eedf99625751e9eaed6ca390ba44953cd54360/EM_data",  # noqa: E501
        sha256={
            "FoamDielExtTM.exp": "ae562d23f69efe50fe48864c75c672616a416a1f51f9dd10d38a631346767e4a",
        },
    ),
    "merit": ScanSample(
        "MERIT: a measured breast phantom with a tumour, for radar",
        MERIT_CREDIT,
        "B0_P3_p000.csv",
        "B0_P3_p036.csv",
        settings={"background_permittivity": 8.0},
        url=f"{GITHUB}/EMFMed/MERIT/03ea4972205d6f68f8a666172c6f6b14ca08fa31/data",
        sha256={
            "B0_P3_p000.csv": "aa1d696f1dda127a0cbd83fb214cded2d745d623aef419ef23121cb1e69e8794",
            "B0_P3_p036.csv": "cbc8e76ab403912fd9e2edd4a24fc62cc830241e1fc4f61878137bb6d82283b5",
            "antenna_locations.csv":
                "2fafa650ed3c6d5e7ba2a450d30937fdba620686719f2658f76c895f3d983e35",
            "channel_names.csv": "74c9f4328135be4e4bbe159aa556f761083eae1c536cd7c7c3e01533e4a83706",
            "frequencies.csv": "24dcb8c43f1d0eabdaeb25d7821ee532373171aba4ebeec8dc82b6ab8957d40c",
        },
    ),
}
# fmt: on


def scan_sample(source: str | Path) -> ScanSample | None:
    """The scan that `sample:NAME` means, if it means one."""
    named = isinstance(source, str) and source.startswith(PREFIX)
    return SCAN_SAMPLES.get(str(source).removeprefix(PREFIX)) if named else None


def sample_folder(sample: ScanSample, progress: Progress | None = None) -> Path:
    """Where its files are, once they are downloaded."""
    if sample.url is None:
        return PACKAGED
    files = [
        downloaded(f"{sample.url}/{name}", sha256, f"{Path(sample.scan).stem}/{name}", progress)
        for name, sha256 in sample.sha256.items()
    ]
    return files[0].parent
