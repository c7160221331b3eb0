"""What is wrong with measurements, found without an image. Only an empty scanner is solved."""

from contextlib import closing

import numpy as np
from scipy import ndimage

from napari_microwave.calibration.as_built import as_built
from napari_microwave.calibration.scan_checks import scan_findings
from napari_microwave.calibration.trace_checks import trace_findings
from napari_microwave.model.maps import MaterialMap
from napari_microwave.model.medium import Medium
from napari_microwave.settings import Settings, objects
from napari_microwave.simulation.scans import ScanEngine
from napari_microwave.solvers.executor import Executor
from napari_microwave.survey.measurements import Measurements
from napari_microwave.survey.scan import Antennas, Scan


def findings(measurements: Measurements, settings: Settings) -> tuple[str, ...]:
    """Sentences that each name a likely fault and its remedy. Notes come first."""
    held = measurements.scene.background, measurements.scene.background_conductivity
    measurements = as_built(measurements, settings)
    scene, scan = measurements.scene, measurements.scan
    liquid = MaterialMap.of(scene, objects.materials(settings)).debye
    if scan is None:
        return tuple(trace_findings(measurements.views, scene, liquid, settings.sampling_mm))
    options = objects.scan_options(settings)

    def empty_scanner() -> Scan:
        with closing(Executor(objects.computer(settings))) as executor:
            return ScanEngine(
                measurements, objects.materials(settings), options, executor
            ).empty_scan()

    found = [*scan.notes, *scan_findings(scan, scene, liquid, options, empty_scanner)]
    stated = settings.background_permittivity, settings.background_conductivity
    if stated != held and scene.scanner is None:
        found.append(
            "The measurements were opened in a liquid of ε = {:g} and σ = {:g} S/m, which holds, "
            "but the settings say {:g} and {:g}. Open them with these settings.".format(
                *held, *stated
            )
        )
    return tuple(found)


def placement_findings(antennas: Antennas, medium: Medium) -> list[str]:
    """Before a simulation: a table may be in another frame than the phantom."""
    scene, occupied = medium.scene, medium.occupied
    if scene.scanner is not None or not occupied.any():
        return []
    spacing = np.array(scene.voxels.spacing_mm)
    voxels = np.rint(scene.from_world(antennas.positions_mm) / spacing).astype(int)
    voxels[:, 2] *= not scene.flat
    within = ((voxels >= 0) & (voxels < occupied.shape)).all(axis=1)
    buried = int(occupied[*voxels[within].T].sum())
    middle = np.array([(side.start + side.stop - 1) / 2 for side in _box(occupied)])
    outside = (middle < voxels.min(axis=0)) | (middle > voxels.max(axis=0))
    beside = (outside & (np.ptp(voxels, axis=0) > 1)).any()  # a flat array may face it
    if not (buried or beside):
        return []
    where = ", ".join(f"{mm:.0f}" for mm in scene.to_world(middle * spacing))
    fault = f"Tissue covers {buried} of the antennas" if buried else "The array misses the phantom"
    return [f"{fault}. Give their table in the phantom's frame, where its middle is ({where}) mm."]


def _box(occupied: np.ndarray) -> tuple[slice, ...]:
    return ndimage.find_objects(occupied.view(np.uint8))[0]
