"""Where settings become the objects that the numerical code takes.

An object's fields have the names of settings. So the settings that apply to a run are the fields of
its objects, less those that are None because they have no part in it.
"""

from dataclasses import fields, is_dataclass
from typing import Any, TypeVar

from napari_microwave.analysis.radar.options import RadarOptions
from napari_microwave.calibration.departures import Tolerances
from napari_microwave.errors import SettingError
from napari_microwave.inversion.iterates import Method, Refinement, Stopping
from napari_microwave.model.maps import MaterialOptions
from napari_microwave.settings.model import Settings
from napari_microwave.solvers.options import Computer, Recording, ScanOptions, WaveOptions
from napari_microwave.survey.arrays_for import ArrayLayout
from napari_microwave.survey.coverage import FieldOfView
from napari_microwave.survey.plane_waves import WaveLayout

Made = TypeVar("Made")


def keys_of(*objects: Any) -> set[str]:
    """The settings that these objects hold."""
    keys = set()
    for made in objects:
        for field in fields(made):
            if is_dataclass(value := getattr(made, field.name)):
                keys |= keys_of(value)
            elif value is not None:
                keys.add(field.name)
    return keys


def computer(settings: Settings) -> Computer:
    return _made(Computer, settings)


def materials(settings: Settings) -> MaterialOptions:
    idle: dict[str, None] = {}
    if settings.bounds == "tissue":
        idle |= {"permittivity_min": None, "permittivity_max": None}
    if settings.dispersion == "tissue" or settings.conductivity == "known":
        idle |= {"tie_conductivity": None}
    return _made(MaterialOptions, settings, **idle)


def field_of_view(settings: Settings) -> FieldOfView:
    return _made(FieldOfView, settings)


def scan_options(settings: Settings) -> ScanOptions:
    return _made(ScanOptions, settings, field_of_view=field_of_view(settings))


def tolerances(settings: Settings) -> Tolerances:
    return _made(Tolerances, settings)


def engine_options(are_waves: bool, settings: Settings) -> WaveOptions | ScanOptions:
    """Their type chooses the engine."""
    if not are_waves:
        return scan_options(settings)
    narrowing = settings.refined_narrowing if settings.deepest_level else None
    return _made(WaveOptions, settings, refined_narrowing=narrowing)


def method(are_waves: bool, settings: Settings, own_optimiser: bool = False) -> Method:
    optimiser = None if own_optimiser else settings.optimiser
    if optimiser == "gauss-newton" and are_waves:
        raise SettingError(
            "optimiser", "Gauss-Newton needs a scan between antennas. Use `lbfgsb` for plane waves."
        )
    return _made(
        Method,
        settings,
        optimiser=optimiser,
        stopping=_made(Stopping, settings),
        refinements=settings.deepest_level,
        refinement=refinement(settings),
    )


def refinement(settings: Settings) -> Refinement | None:
    by_contrast = None if settings.algorithm == 5 else settings.refine_by_contrast
    made = _made(Refinement, settings, refine_by_contrast=by_contrast)
    return made if settings.deepest_level else None


def wave_layout(settings: Settings) -> WaveLayout:
    return _made(WaveLayout, settings)


def array_layout(settings: Settings) -> ArrayLayout:
    if settings.antenna_table is not None:
        return _made(ArrayLayout, settings, antenna_count=None, polarisation=None)
    polarisation = settings.polarisation if settings.sources == "ring" else None
    return _made(ArrayLayout, settings, polarisation=polarisation)


def layout(settings: Settings) -> WaveLayout | ArrayLayout:
    """Of a simulated survey."""
    return (wave_layout if settings.sources == "plane_waves" else array_layout)(settings)


def recording(settings: Settings) -> Recording:
    return _made(Recording, settings)


def radar(settings: Settings) -> RadarOptions:
    return _made(RadarOptions, settings)


def _made(kind: type[Made], settings: Settings, **given: Any) -> Made:
    names = (field.name for field in fields(kind) if field.name not in given)  # type: ignore[arg-type]
    return kind(**{name: getattr(settings, name) for name in names}, **given)
