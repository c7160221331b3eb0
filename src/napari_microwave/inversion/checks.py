"""What is wrong with measurements, found in a moment and without a solve."""

from napari_microwave.experiment.materials import Materials
from napari_microwave.experiment.measurements import Measurements
from napari_microwave.inversion.scan_checks import scan_findings
from napari_microwave.inversion.trace_checks import trace_findings
from napari_microwave.settings import Settings


def findings(measurements: Measurements, settings: Settings) -> tuple[str, ...]:
    """Sentences that each name a likely fault and its remedy. Nothing is corrected."""
    scene, scan = measurements.scene, measurements.scan
    liquid = Materials.of(scene, settings).liquid
    if scan is None:
        return tuple(trace_findings(measurements.views, scene, liquid, settings.sampling_mm))
    found = [*scan.notes, *scan_findings(scan, scene, liquid, settings)]
    stated = settings.background_permittivity, settings.background_conductivity
    if stated != (held := (scene.background, scene.background_conductivity)):
        found.append(
            "The measurements were opened in a liquid of ε = {:g} and σ = {:g} S/m, which holds, "
            "but the settings say {:g} and {:g}. Open them with these settings.".format(
                *held, *stated
            )
        )
    return tuple(found)
