"""What the settings make of a scan or a phantom, before anything is solved.

That is a `Scene`, round the antennas of a scan or round a phantom; the `Medium`, which is a phantom
in its scene; and the `MaterialMap`. The settings that suit a scan are chosen here too.
"""

from dataclasses import replace
from statistics import mode

import numpy as np
from scipy import ndimage

from napari_microwave.calibration.scattered_field import WELL_RESOLVED
from napari_microwave.errors import SettingError
from napari_microwave.model.maps import FAT, TUMOUR, MaterialMap
from napari_microwave.model.materials import TISSUE_TAU_PS
from napari_microwave.model.medium import Medium, tissue_tau_ps
from napari_microwave.model.mesh import MIN_MARGIN, OVERLAP
from napari_microwave.model.phantoms.phantom import Phantom
from napari_microwave.model.phantoms.tissues import tissue_line
from napari_microwave.model.phantoms.voxels import VoxelGrid, checked_shape
from napari_microwave.model.scanner import Scanner
from napari_microwave.model.scene import LIGHT_MM_PER_NS, UNIT_MM, Scene, from_world
from napari_microwave.schema import require
from napari_microwave.settings.model import COARSEST_MM, Settings
from napari_microwave.settings.presets import HORNS_IN_AIR
from napari_microwave.survey.coverage import (
    ANTENNA_CELLS,
    PATIENT_DEPTH_MM,
    Coverage,
    enclosing,
)
from napari_microwave.survey.plane_waves import AXES
from napari_microwave.survey.positioning import positioned
from napari_microwave.survey.scan import Measurements, Scan

# Tissue's relations between ε, σ and Δε hold here. So a dispersive image is sought at this
# frequency, whichever one it is reported at.
_REFERENCE_GHZ = 1.5
_TISSUE_LINE = 0.024  # S/m for each unit of ε, from fat to gland
_ANY_PERMITTIVITY = 1.0, 90.0  # from air to cold water
_BREAST_BAND_GHZ = 2.5  # above it tissue needs a finer mesh than it repays
# Mesh steps in the liquid's shortest wave, by `Scan.flat`. The first is 4 mm at 2.5 GHz and ε = 10.
_STEPS_A_WAVELENGTH = {False: 9.48, True: 12.0}
_STEPS_ACROSS = 80  # of a large array: a solve of one port then takes about a second
_LOWEST_BAND = 1.5  # the top frequency of the first stage, over its first frequency
_HAIR_MM = 1e-3  # dipoles need no room between Ω_IN and the absorbing layers
_FD_LAYER_MM = 20.0  # of finite differences round Ω_FEM, in the paper's scaling
# The paper's Ω_FEM and mesh steps at 4 mm, from its shortest axis to its longest.
_PAPER_EXTENT_MM = np.array([144, 152, 172])
_PAPER_UNIT_MM = 4 / np.array([0.0389, 0.0368, 0.0326])


def material_map(scene: Scene, settings: Settings, most_poles: int = 1) -> MaterialMap:
    """The map from a model to the medium of a solver that takes so many poles.

    With one, a dispersive liquid leaves tissue without: their τ lie far apart.
    """
    ghz, is_known = settings.frequency_ghz, settings.conductivity == "known"
    liquid, tissue_ps = scene.liquid(ghz), TISSUE_TAU_PS * (settings.dispersion == "tissue")
    per_ghz, per_ps = 2 * np.pi * scene.time_unit_ns, 1 / 1000 / scene.time_unit_ns
    tau = per_ps * (liquid.relaxation_ps or tissue_ps)
    sought_ghz = _REFERENCE_GHZ if tau else ghz
    bounds = settings.permittivity_min, settings.permittivity_max
    if settings.bounds == "tissue":
        own = liquid.values_at(sought_ghz)[0]
        bounds = min(FAT / own, 1.0), max(TUMOUR / own, 1.2)
    is_tied = settings.tie_conductivity and not is_known
    line = _TISSUE_LINE if tissue_ps else tissue_line(ghz) if is_tied else 0.0
    tissue_tau = per_ps * tissue_ps if most_poles > 1 or not liquid.relaxation else 0.0
    return MaterialMap(
        scene.background,
        scene.conductivity_unit,
        liquid,
        tau,
        per_ghz * sought_ghz,
        per_ghz * ghz,
        tissue_tau,
        bounds,
        line,
        is_known,
    )


def scan_settings(scan: Scan) -> Settings:
    """The settings that a scan is reconstructed with, unless the user says otherwise."""
    settings = Settings.from_preset("ring" if scan.flat else "scanner")
    if scan.calibration == "opposite":
        settings = settings.changed(**HORNS_IN_AIR)
    step = _wavelengths_mm(scan, settings)[1] / _STEPS_A_WAVELENGTH[scan.flat]
    return _with_step(settings, min(step, settings.sampling_mm))


def with_suited_step(scan: Scan, settings: Settings) -> Settings:
    """With a `sampling_mm` that suits the liquid of the settings, and the size of the array.

    It is coarser for an array that would span too many steps, as far as the shortest wave allows.
    It is finer in a liquid so dense that the lowest band would not be resolved.
    """
    longest, shortest = _wavelengths_mm(scan, settings)
    width = 0 if scan.flat else np.ptp(scan.antennas.positions_mm, axis=0).max()
    coarse = min(width / _STEPS_ACROSS, shortest / _STEPS_A_WAVELENGTH[scan.flat], COARSEST_MM)
    resolving = max(longest / _LOWEST_BAND, shortest) / WELL_RESOLVED
    return _with_step(settings, min(max(settings.sampling_mm, coarse), resolving))


def _wavelengths_mm(scan: Scan, settings: Settings) -> np.ndarray:
    """(longest | shortest,): of the waves that are worth fitting, in the liquid."""
    band = scan.frequencies_ghz[[0, -1]]
    if settings.band_ghz:
        band = np.clip(settings.band_ghz, *band)
    elif scan.calibration != "opposite":
        band = band.clip(max=max(_BREAST_BAND_GHZ, 2 * band[0]))
    return LIGHT_MM_PER_NS / (band * settings.background_permittivity**0.5)


def _with_step(settings: Settings, step_mm: float) -> Settings:
    return settings.changed(sampling_mm=max(round(float(step_mm), 1), 0.1))


def for_any_material(measurements: Measurements, settings: Settings) -> Settings | None:
    """A scan's settings without the priors of tissue, for an object that is no tissue.

    It is None if they have no such priors.
    """
    priors = settings.bounds, settings.dispersion, settings.conductivity
    if measurements.scan is None or priors != ("tissue", "tissue", "unknown"):
        return None
    lowest, highest = np.divide(_ANY_PERMITTIVITY, measurements.scene.background)
    return settings.changed(
        bounds="relative",
        permittivity_min=max(lowest, 0.01),
        permittivity_max=max(highest, 1.2),
        dispersion="none",
        tie_conductivity=False,
    )


def in_scanner(settings: Settings, scanner: Scanner | None) -> Settings:
    """With the liquid of the scanner, if there is one, as it is at `frequency_ghz`."""
    if scanner is None:
        return settings
    liquid = scanner.liquid
    permittivity, conductivity = liquid.values_at(settings.frequency_ghz)
    return settings.changed(
        background_permittivity=permittivity,
        background_conductivity=conductivity,
        background_relaxation=liquid.poles[0][:2] if liquid.poles else None,
    )


def planned(
    scan: Scan, settings: Settings, voxels: VoxelGrid | None = None, scanner: Scanner | None = None
) -> Measurements:
    """The scan in its scene: whole mesh cells round its antennas and all that they can image.

    Images are given on `voxels`, or else at half the mesh step over the imaged region Ω_IN.
    """
    require(
        settings.scaling == "physical" and settings.walls != "reflecting",
        "Antennas need open space and physical units. Use the preset `scanner` or `ring`, and "
        "leave `scaling` and `walls` as they are there.",
    )
    settings, step = in_scanner(settings, scanner), settings.sampling_mm
    positions = enclosing(scanner) if scanner else scan.antennas.positions_mm
    positions = from_world(voxels, positions) if voxels else positions
    coverage = Coverage.of(positions, scan.flat, settings)
    lower, upper = box = coverage.box_mm
    if not coverage.distant:
        room = ANTENNA_CELLS * step if len(positions) == len(scan.antennas) else PATIENT_DEPTH_MM
        places = positions[:, : len(lower)]
        held = np.r_[box, places - room, places + room]
        lower, upper = held.min(axis=0), held.max(axis=0)
    if scanner:
        # Nodes lie on the faces of the patient and the metal, as those of the solver's grid do.
        anchor = from_world(voxels, _anchor_mm(scanner)) if voxels else _anchor_mm(scanner)
        ends = np.array([np.floor((lower - anchor) / step), np.ceil((upper - anchor) / step)])
        cells, region = ends[1] - ends[0], anchor + step * ends
    else:
        cells = np.ceil((upper - lower) / step - 1e-6)
        region = (lower + upper) / 2 + np.outer([-0.5, 0.5], cells * step)
    corner = region[0]
    if scan.flat:  # the slice is one cell thick, and its voxels lie at the height of the antennas
        corner, cells = np.append(corner, positions[0, 2]), np.append(cells, 0)
        region = np.c_[region, corner[2] + [-step / 2, step / 2]]
    if voxels is None:
        affine = np.diag([step / 2] * 3 + [1])
        affine[:3, 3] = corner
        voxels, region = VoxelGrid(checked_shape(2 * cells + 1), affine), region - corner
    margin = step * OVERLAP if coverage.distant else _HAIR_MM
    scene = replace(_scene(voxels, region, margin, settings), scanner=scanner)
    return Measurements(scene, (), scan=scan)


def _anchor_mm(scanner: Scanner) -> np.ndarray:
    """(axis,): along each, the face of a patient or else of metal that is nearest to the feeds."""
    anchor, middle = np.zeros(3), scanner.feeds_mm.mean(axis=0)
    for solids in ([s for s in scanner.solids if s.material.is_metal], scanner.patient):
        faces = np.vstack([[np.inf] * 3, *(solid.shape.bounds_mm for solid in solids)])
        nearest = faces[np.abs(faces - middle).argmin(axis=0), range(3)]
        anchor = np.where(np.isfinite(nearest), nearest, anchor)
    return anchor


def scene_around(voxels: VoxelGrid, settings: Settings) -> Scene:
    """The scene of a phantom: whole mesh cells round its array, whatever the array holds.

    In the paper's scaling it is at least as large as the paper's, and has the paper's units.
    """
    step, layer = settings.sampling_mm, 0
    extent = np.subtract(voxels.shape, 1) * voxels.spacing_mm
    cells, unit = np.ceil(extent / step - 1e-6), np.full(3, UNIT_MM)
    if settings.scaling == "paper":
        rank = extent.argsort(kind="stable").argsort()
        cells = np.maximum(cells, np.ceil(_PAPER_EXTENT_MM[rank] / step - 1e-6)) - 2 * OVERLAP
        unit, layer = _PAPER_UNIT_MM[rank], round(_FD_LAYER_MM / step)
    lower = (extent - cells * step) / 2
    if np.allclose(voxels.spacing_mm, step):  # nodes then lie on voxels
        lower = step * np.floor(lower / step + 1e-6)
    region = np.array([lower, lower + cells * step])
    walls = settings.walls or ("reflecting" if settings.sources == "plane_waves" else "absorbing")
    scene = _scene(voxels, region, step * max(MIN_MARGIN, OVERLAP + layer), settings)
    return replace(scene, walls=walls, unit_mm=tuple(unit.tolist()))


def _scene(voxels: VoxelGrid, region_mm: np.ndarray, margin_mm: float, settings: Settings) -> Scene:
    """An open scene with the liquid of the settings, whose domain is a margin round its region."""
    return Scene(
        voxels,
        region_mm + [[-margin_mm], [margin_mm]],
        region_mm,
        settings.background_permittivity,
        settings.scaling,
        background_conductivity=settings.background_conductivity,
        background_relaxation=settings.background_relaxation,
        walls="absorbing",
    )


def medium_of(phantom: Phantom, settings: Settings, scanner: Scanner | None = None) -> Medium:
    """The phantom with its tumour and its tissue's values, in its scene or in the `scanner`."""
    settings, ghz = in_scanner(settings, scanner), settings.frequency_ghz
    if diameter := settings.tumour_diameter_mm:
        middle = np.subtract(phantom.grid.shape, 1) * phantom.grid.spacing_mm / 2
        centre = settings.tumour_centre_mm or middle.tolist()
        phantom = phantom.with_tumour(centre, diameter, frequency_ghz=ghz)
    if settings.sources == "ring":
        phantom = phantom.slice(AXES.index(settings.slice_axis), settings.slice_index)
    elif phantom.grid.shape[2] == 1:
        raise SettingError("sources", "a 2D phantom is imaged in a ring. Use the preset `ring`.")
    scene = replace(scene_around(phantom.grid, settings), scanner=scanner)
    liquid, table = (scene.background, scene.background_conductivity), settings.tissue_table
    values = phantom.properties(
        background=liquid[0], background_conductivity=liquid[1], frequency_ghz=ghz, table=table
    )
    if phantom.tissues is None and settings.sources != "plane_waves":
        outside = _surroundings(*values)
        values = np.where(outside, liquid[0], values[0]), np.where(outside, liquid[1], values[1])
    medium = Medium(scene, *values)
    if settings.dispersion == "tissue":
        band, tau = settings.simulated_band_ghz, tissue_tau_ps(scene)
        steps = phantom.relaxation(frequency_ghz=ghz, band_ghz=band, tau_ps=tau, table=table)
        if steps is not None:
            own = scene.background_relaxation[0] if scene.background_relaxation else 0.0
            medium = replace(medium, relaxation=np.where(medium.occupied, steps, own))
    return positioned(medium, scanner) if scanner else medium


def _surroundings(permittivity: np.ndarray, conductivity: np.ndarray) -> np.ndarray:
    """Marks what a phantom of values was saved in, so that an array's own liquid can replace it.

    Those are the voxels that join a corner of the array and have the values of most corners.
    """
    corners = np.ix_(*[[0, -1]] * 3)
    usual = mode(sorted(zip(permittivity[corners].flat, conductivity[corners].flat, strict=True)))
    parts = ndimage.label((permittivity == usual[0]) & (conductivity == usual[1]))[0]
    return np.isin(parts, parts[corners]) & (parts > 0)
