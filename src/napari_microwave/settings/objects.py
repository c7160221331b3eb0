"""Where settings become the objects that the numerical code takes, which never sees `Settings`.

There are three kinds: small frozen options, whose fields have the names of settings; a `Scene`,
round the antennas of a scan or round a phantom; and the `Medium`, which is a phantom in its scene.
The settings that suit a scan are chosen here too.
"""

from dataclasses import fields, is_dataclass, replace
from typing import Any, TypeVar

import numpy as np
from scipy import ndimage

from napari_microwave.analysis.radar.options import RadarOptions
from napari_microwave.calibration.calibrated_scan import WELL_RESOLVED
from napari_microwave.calibration.departures import Tolerances
from napari_microwave.errors import InputError, SettingError
from napari_microwave.inversion.iterates import Method, Refinement, Stopping
from napari_microwave.model.maps import MaterialOptions
from napari_microwave.model.materials import VACUUM_PERMITTIVITY
from napari_microwave.model.medium import Medium, tissue_tau_ps
from napari_microwave.model.mesh import MIN_MARGIN, OVERLAP
from napari_microwave.model.phantoms.phantom import Phantom
from napari_microwave.model.phantoms.voxels import VoxelGrid
from napari_microwave.model.scanner import Scanner
from napari_microwave.model.scene import LIGHT_MM_PER_NS, UNIT_MM, Scene, from_world
from napari_microwave.settings.model import COARSEST_MM, Settings
from napari_microwave.solvers.options import Computer, Recording, ScanOptions, WaveOptions
from napari_microwave.survey.arrays_for import ArrayLayout
from napari_microwave.survey.coverage import (
    ANTENNA_CELLS,
    PATIENT_DEPTH_MM,
    Coverage,
    FieldOfView,
    enclosing,
)
from napari_microwave.survey.measurements import Measurements
from napari_microwave.survey.plane_waves import AXES, WaveLayout
from napari_microwave.survey.positioning import positioned
from napari_microwave.survey.scan import Antennas, Scan

_HAIR_MM = 1e-3  # dipoles need no room between Ω_IN and the absorbing layers
# Horns depart from dipoles in a way that a rough image can mimic, and rods are plain.
_RODS_SMOOTHNESS = 25.0
_ANY_PERMITTIVITY = 1.0, 90.0  # from air to cold water
_RODS_STAGES = {"iterations": 3, "refined_iterations": 2, "stagnation": 0.1, "stage_reduction": 0.2}
_BREAST_BAND_GHZ = 2.5  # above it tissue needs a finer mesh than it repays
_NODES_A_WAVELENGTH = {False: 9.48, True: 12.0}  # in the liquid, by `Scan.flat`
_STEPS_ACROSS = 80  # of a large array: a solve of one port then takes about a second
_LOWEST_BAND = 1.5  # its top frequency over its first
_FD_LAYER_MM = 20.0
# The paper's Ω_FEM and mesh steps at 4 mm, from its shortest axis to its longest.
_PAPER_EXTENT_MM = np.array([144.0, 152.0, 172.0])
_PAPER_UNIT_MM = 4.0 / np.array([0.0389, 0.0368, 0.0326])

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


def scan_settings(scan: Scan) -> Settings:
    """What a scan is reconstructed with, unless the user says otherwise."""
    settings = Settings.from_preset("ring" if scan.flat else "scanner")
    if scan.calibration == "opposite":
        # Horns stand in air, and what they look at is no tissue.
        settings = settings.changed(
            background_permittivity=1,
            background_conductivity=0,
            dispersion="none",
            bounds="relative",
            smoothness=_RODS_SMOOTHNESS,
            edge_refinements=0,
            **_RODS_STAGES,
        )
    step = _wavelengths_mm(scan, settings)[1] / _NODES_A_WAVELENGTH[scan.flat]
    return _with_step(settings, min(step, settings.sampling_mm))


def with_suited_step(scan: Scan, settings: Settings) -> Settings:
    """With a `sampling_mm` that suits the liquid of the settings, and the size of the array.

    It is coarser for an array that would span too many steps, as far as the shortest wave allows.
    It is finer in a liquid so dense that the lowest band would not be resolved.
    """
    longest, shortest = _wavelengths_mm(scan, settings)
    width = 0.0 if scan.flat else np.ptp(scan.antennas.positions_mm, axis=0).max()
    coarse = min(width / _STEPS_ACROSS, shortest / _NODES_A_WAVELENGTH[scan.flat], COARSEST_MM)
    resolving = max(longest / _LOWEST_BAND, shortest) / WELL_RESOLVED
    return _with_step(settings, min(max(settings.sampling_mm, coarse), resolving))


def _wavelengths_mm(scan: Scan, settings: Settings) -> np.ndarray:
    """(longest | shortest,): of the waves that are worth fitting, in the liquid."""
    lowest, highest = scan.frequencies_ghz[[0, -1]]
    if settings.band_ghz:
        lowest, highest = np.clip(settings.band_ghz, lowest, highest)
    elif scan.calibration != "opposite":
        highest = min(highest, max(_BREAST_BAND_GHZ, 2 * lowest))
    return LIGHT_MM_PER_NS / (np.array([lowest, highest]) * settings.background_permittivity**0.5)


def _with_step(settings: Settings, step_mm: float) -> Settings:
    return settings.changed(sampling_mm=max(round(float(step_mm), 1), 0.1))


def for_any_material(measurements: Measurements, settings: Settings) -> Settings | None:
    """A scan's settings without the priors of tissue. None if it has none."""
    priors = settings.bounds, settings.dispersion, settings.conductivity
    if measurements.scan is None or priors != ("tissue", "tissue", "unknown"):
        return None
    lowest, highest = np.divide(_ANY_PERMITTIVITY, measurements.scene.background).tolist()
    return settings.changed(
        bounds="relative",
        permittivity_min=max(lowest, 0.01),
        permittivity_max=max(highest, 1.2),
        dispersion="none",
        tie_conductivity=False,
    )


def planned(
    scan: Scan, settings: Settings, voxels: VoxelGrid | None = None, scanner: Scanner | None = None
) -> Measurements:
    """The scan in a scene that follows from its antennas, or from their `scanner`."""
    return Measurements(
        scene_of(scan.antennas, scan.flat, settings, voxels, scanner), (), scan=scan
    )


def scene_of(
    antennas: Antennas,
    flat: bool,
    settings: Settings,
    voxels: VoxelGrid | None = None,
    scanner: Scanner | None = None,
) -> Scene:
    """Images are given on `voxels`, or else at half the mesh step over the imaged region."""
    if settings.scaling != "physical" or settings.walls == "reflecting":
        raise InputError(
            "Antennas need open space and physical units. Use the preset `scanner` or `ring`, and "
            "leave `scaling` and `walls` as they are there."
        )
    step, positions = settings.sampling_mm, antennas.positions_mm
    if scanner is not None:
        settings, positions = in_scanner(settings, scanner), enclosing(scanner)
    if voxels is not None:
        positions = from_world(voxels, positions)
    coverage = Coverage.of(positions, flat, field_of_view(settings))
    lower, upper = coverage.box_mm
    if not coverage.distant:
        room = ANTENNA_CELLS * step if len(positions) == len(antennas) else PATIENT_DEPTH_MM
        reach = positions[:, : len(lower)] + room * np.array([[[-1]], [[1]]])
        lower, upper = (
            np.minimum(lower, reach[0].min(axis=0)),
            np.maximum(upper, reach[1].max(axis=0)),
        )
    cells = np.ceil((upper - lower) / step - 1e-6)
    region = (lower + upper) / 2 + np.outer([-0.5, 0.5], cells * step)
    if scanner is not None:
        # Nodes lie on the faces of the patient and the metal, as those of the solver's grid do.
        anchor = _anchor_mm(scanner) if voxels is None else from_world(voxels, _anchor_mm(scanner))
        ends = np.array([np.floor((lower - anchor) / step), np.ceil((upper - anchor) / step)])
        cells, region = ends[1] - ends[0], anchor + step * ends
    if flat:
        region = np.column_stack([region, positions[0, 2] + np.array([-step, step]) / 2])
    if voxels is None:
        affine = np.diag([step / 2] * 3 + [1])
        affine[:3, 3] = *region[0, :2], positions[0, 2] if flat else region[0, 2]
        counts = (2 * cells + 1).astype(int).tolist()
        voxels = VoxelGrid((counts[0], counts[1], 1 if flat else counts[2]), affine)
        region = region - affine[:3, 3]
    margin = step * OVERLAP if coverage.distant else _HAIR_MM
    return replace(
        _filled(voxels, region + [[-margin], [margin]], region, settings), scanner=scanner
    )


def _anchor_mm(scanner: Scanner) -> np.ndarray:
    """(axis,): along each, the face of a patient or else of metal that is nearest to the feeds."""
    anchor, middle = np.zeros(3), scanner.feeds_mm.mean(axis=0)
    for is_wanted in (lambda solid: solid.material.is_metal, lambda solid: solid.is_patient):
        faces = np.vstack(
            [[np.inf] * 3, *(s.shape.bounds_mm for s in filter(is_wanted, scanner.solids))]
        )
        nearest = np.take_along_axis(faces, np.abs(faces - middle).argmin(axis=0)[None], 0)[0]
        anchor = np.where(np.isfinite(nearest), nearest, anchor)
    return anchor


def in_scanner(settings: Settings, scanner: Scanner | None) -> Settings:
    """With the liquid of the scanner, if there is one."""
    if scanner is None:
        return settings
    liquid, hertz = scanner.liquid, 1e9 * settings.frequency_ghz
    value = complex(liquid.permittivity_at(hertz))
    return settings.changed(
        background_permittivity=value.real,
        background_conductivity=2 * np.pi * hertz * VACUUM_PERMITTIVITY * abs(value.imag),
        background_relaxation=(liquid.relaxation, liquid.relaxation_ps)
        if liquid.relaxation
        else None,
    )


def scene_around(voxels: VoxelGrid, settings: Settings) -> Scene:
    """The scene that fits a phantom's array, whatever the array holds."""
    step = settings.sampling_mm
    extent = np.subtract(voxels.shape, 1) * voxels.spacing_mm
    cells, unit = np.ceil(extent / step - 1e-6), np.full(3, UNIT_MM)
    if settings.scaling == "paper":
        rank = np.argsort(np.argsort(extent, kind="stable"))
        cells = np.maximum(cells, np.ceil(_PAPER_EXTENT_MM[rank] / step - 1e-6)) - 2 * OVERLAP
        unit = _PAPER_UNIT_MM[rank]
    lower = (extent - cells * step) / 2
    if np.allclose(voxels.spacing_mm, step):
        lower = step * np.floor(lower / step + 1e-6)
    region = np.array([lower, lower + cells * step])
    layer = _FD_LAYER_MM if settings.scaling == "paper" else 0.0
    margin = step * max(MIN_MARGIN, OVERLAP + round(layer / step))
    domain = region + [[-margin], [margin]]
    walls = settings.walls or ("reflecting" if settings.sources == "plane_waves" else "absorbing")
    return _filled(voxels, domain, region, settings, walls, tuple(unit.tolist()))


def _filled(
    voxels: VoxelGrid,
    domain_mm: np.ndarray,
    region_mm: np.ndarray,
    settings: Settings,
    walls: str = "absorbing",
    unit_mm: tuple[float, ...] = (UNIT_MM,) * 3,
) -> Scene:
    """With the liquid of the settings."""
    liquid = settings.background_conductivity, settings.background_relaxation
    background, scaling = settings.background_permittivity, settings.scaling
    return Scene(voxels, domain_mm, region_mm, background, scaling, unit_mm, *liquid, walls)


def medium_of(phantom: Phantom, settings: Settings, scanner: Scanner | None = None) -> Medium:
    """The work of `place`, with the scanner's file read."""
    medium = _with_values(phantom, in_scanner(settings, scanner), scanner)
    return medium if scanner is None else positioned(medium, scanner)


def _with_values(phantom: Phantom, settings: Settings, scanner: Scanner | None) -> Medium:
    if settings.tumour_diameter_mm:
        middle = np.subtract(phantom.grid.shape, 1) * phantom.grid.spacing_mm / 2
        phantom = phantom.with_tumour(
            settings.tumour_centre_mm or middle.tolist(),
            settings.tumour_diameter_mm,
            frequency_ghz=settings.frequency_ghz,
        )
    if settings.sources == "ring":
        phantom = phantom.slice(AXES.index(settings.slice_axis), settings.slice_index)
    elif phantom.grid.shape[2] == 1:
        raise SettingError("sources", "a 2D phantom is imaged in a ring. Use the preset `ring`.")
    scene = replace(scene_around(phantom.grid, settings), scanner=scanner)
    liquid = scene.background, scene.background_conductivity
    values = phantom.properties(
        background=liquid[0],
        background_conductivity=liquid[1],
        frequency_ghz=settings.frequency_ghz,
        table=settings.tissue_table,
    )
    if phantom.tissues is None and settings.sources != "plane_waves":
        outside = _surroundings(*values)
        values = (
            np.where(outside, np.float32(liquid[0]), values[0]),
            np.where(outside, np.float32(liquid[1]), values[1]),
        )
    medium = Medium(scene, *values)
    if settings.dispersion == "none":
        return medium
    step = scene.background_relaxation[0] if scene.background_relaxation else 0.0
    relaxation = phantom.relaxation(
        frequency_ghz=settings.frequency_ghz,
        band_ghz=settings.simulated_band_ghz,
        tau_ps=tissue_tau_ps(scene),
        table=settings.tissue_table,
    )
    if relaxation is None:
        return medium
    return replace(medium, relaxation=np.where(medium.occupied, relaxation, np.float32(step)))


def _surroundings(permittivity: np.ndarray, conductivity: np.ndarray) -> np.ndarray:
    """Marks what a phantom of values was saved in, so that an array's own liquid can replace it.

    Those are the voxels that join a corner of the array and have the values of most corners.
    """
    corners = np.ix_(*[[0, -1]] * 3)
    pairs = np.stack([permittivity[corners].ravel(), conductivity[corners].ravel()], axis=1)
    found, counts = np.unique(pairs, axis=0, return_counts=True)
    usual = found[counts.argmax()]
    parts = ndimage.label((permittivity == usual[0]) & (conductivity == usual[1]))[0]
    return np.isin(parts, parts[corners][parts[corners] > 0])
