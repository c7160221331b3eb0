"""What a run starts from: a phantom or a scan as a napari layer, and the way back from a layer.

A layer lies along its array's axes, in mm, since napari slices badly across a permuting affine.
The true orientation stays with the phantom in the layer's metadata, and reaches every export.
"""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, Self
from zlib import crc32

import numpy as np
from napari.layers import Image, Labels, Layer
from napari.utils.colormaps import DirectLabelColormap

from napari_microwave.analysis.findings import findings
from napari_microwave.gui.geometry import (
    Points,
    ViewerTransform,
    bounds,
    index_box,
    longest_side,
    scene_on,
    sides,
)
from napari_microwave.io.downloads import PREFIX, Progress
from napari_microwave.io.files import naming
from napari_microwave.io.phantoms.formats import HDF5_SUFFIXES
from napari_microwave.io.phantoms.loading import is_phantom_path, load_phantom, phantom_from_array
from napari_microwave.io.scans.assembly import Companions
from napari_microwave.io.scans.loading import (
    NeedsEmpty,
    RadarOnly,
    find_companions,
    is_scan_path,
    open_file,
)
from napari_microwave.model.medium import Medium
from napari_microwave.model.phantoms.phantom import Phantom
from napari_microwave.model.phantoms.regions import select_region
from napari_microwave.model.phantoms.tissues import Tissue
from napari_microwave.model.phantoms.voxels import VoxelGrid, checked_shape
from napari_microwave.model.scene import Placement, Scene
from napari_microwave.model.shapes import norm
from napari_microwave.runs.choices import command_line, idle_warnings
from napari_microwave.runs.forecast import Forecast, forecast
from napari_microwave.runs.placing import place
from napari_microwave.settings import Settings
from napari_microwave.simulation.scenes import in_scanner

# Keys of a layer's metadata: the `PhantomFile` or the `ScanFile` that it shows, or else the role
# that the canvas draws it in.
PHANTOM, SCAN, ROLE = "napari_microwave.phantom", "napari_microwave.scan", "napari_microwave.role"
IN_MM: dict[str, Any] = {"units": ("mm",) * 3, "axis_labels": ("x", "y", "z")}
LayerData = tuple[np.ndarray, dict[str, Any], str]

# Yellow fat and pale gland, as in an atlas; the tumours have colours that no tissue has. The first
# colour of each kind stands for it in the legend.
TISSUE_COLOURS = {
    "skin": {Tissue.SKIN: "#c9705c"},
    "muscle": {Tissue.MUSCLE: "#7d2a2a"},
    "gland": {
        Tissue.GLAND_MEDIAN: "#9a5ba6",
        Tissue.GLAND_HIGH: "#7a3f8f",
        Tissue.GLAND_LOW: "#b980bb",
    },
    "transition": {Tissue.TRANSITION: "#e6bfae"},
    "fat": {Tissue.FAT_MEDIAN: "#f4dc93", Tissue.FAT_HIGH: "#f0d58c", Tissue.FAT_LOW: "#f7e29b"},
    "malignant tumour": {Tissue.MALIGNANT: "#e6142c"},
    "benign lesion": {Tissue.BENIGN: "#2ca58d"},
}


class Prepared(NamedTuple):
    """A phantom placed in its scene, or a file's measurements, with the settings they decide."""

    source: Any  # a `Medium`, or `Measurements`
    settings: Settings
    notes: tuple[str, ...]
    idle: list[str]  # warnings of settings that have no effect
    placement: Placement | None = None  # None in a scan's own frame
    tissues: np.ndarray | None = None  # their labels, on the medium's voxels
    crop_mm: Any = None  # from the first to the last voxel of the crop, before a slice is taken

    def assessed(self) -> tuple[Forecast, tuple[str, ...]]:
        """What a run would cost, and what the checks of measured data find.

        The forecast refuses what would not fit, before the checks solve anything.
        """
        expected, simulated = forecast(self.source, self.settings), isinstance(self.source, Medium)
        return expected, () if simulated else findings(self.source, self.settings)


class _Shared:
    """Metadata that stays one object, although napari copies it with its layer."""

    def __deepcopy__(self, memo: object) -> Self:
        return self


class PhantomFile(_Shared):
    """A phantom as it was opened. `answers` are the settings that its file needed."""

    def __init__(self, source: str, progress: Progress | None = None, **answers: Any) -> None:
        # The whole exam is shown, so that the breast and the crop can be chosen on it.
        self.phantom = load_phantom(source, breast="whole", progress=progress, **answers)
        self.source, self.answers = source, answers
        self.labelled = self.phantom.tissues is not None
        self.quantity = "tissues" if self.labelled else "permittivity"
        self.checksum = _checksum(getattr(self.phantom, self.quantity))  # painting changes it

    def layer_data(self) -> LayerData:
        """Labels of its tissues, or an Image of its permittivity."""
        phantom, values = self.phantom, getattr(self.phantom, self.quantity)
        own = {"name": phantom.name, "scale": phantom.grid.spacing_mm, **IN_MM}
        own["metadata"] = {PHANTOM: self, "credit": phantom.credit}
        if not self.labelled:
            own |= {"colormap": "inferno", "contrast_limits": (0, float(values.max()))}
            return values, own, "image"
        colours: Any = {int(t): kind[t] for kind in TISSUE_COLOURS.values() for t in kind}
        colormap = DirectLabelColormap(color_dict={0: "transparent", None: "white"} | colours)
        return values, own | {"colormap": colormap, "opacity": 1.0}, "labels"

    def holding(self, values: np.ndarray, grid: VoxelGrid) -> Phantom:
        """With a layer's values. It keeps its own orientation while the voxels are the same."""
        own = self.phantom.grid
        same = grid.shape == own.shape and np.allclose(grid.spacing_mm, own.spacing_mm)
        changes: Any = {"grid": own if same else grid, self.quantity: values}
        return replace(self.phantom, **changes)


class PhantomLayer:
    """Any Image or Labels layer as a phantom, in a form that a thread may use.

    A layer with no unit of length is given millimetres, so that results lie on it.
    """

    def __init__(self, layer: Any, settings: Settings) -> None:
        count, self.file = layer.ndim, layer.metadata.get(PHANTOM)
        if count <= 3 and not any(unit.is_compatible_with("mm") for unit in layer.units):
            layer.units = IN_MM["units"][:count]
        if self.file is None and settings.voxel_mm is not None and count == 3:
            wanted = np.divide(settings.voxel_mm, mm_per_unit(layer.units))
            if not np.allclose(layer.scale, wanted):
                layer.scale = wanted
        self.data = layer.data[0] if layer.multiscale else layer.data
        self.name = layer.name
        to_mm = mm_per_unit(layer.units)
        origin, *ends = [layer.data_to_world(row) * to_mm for row in np.eye(count + 1, count, -1)]
        self.box_mm = in_3d(layer.extent.world * to_mm)
        # The phantom's axes are the layer's long ones. A slice's thin one comes last.
        long = [axis for axis, size in enumerate(self.data.shape) if size > 1][:3]
        axes = dict.fromkeys([*(max(axis + 3 - count, 0) for axis in long), 0, 1, 2])
        self._placement = Placement(in_3d(origin), tuple(axes))
        self._affine, n = np.eye(4), len(long)
        self._affine[:n, :n] = (ends - origin)[np.ix_(long, long)].T
        self._affine[:n, 3] = origin[long]
        if n == 2:
            width = norm(self._affine[:, 0])
            self._affine[2, 2] = self.file.phantom.grid.spacing_mm[2] if self.file else width

    def read(self, settings: Settings) -> Phantom:
        """A copy of what the layer holds now, uncropped."""
        with naming(self.name):
            grid = VoxelGrid(checked_shape(self.data.shape), self._affine)
        values = np.array(self.data).reshape(grid.shape)
        if self.file is None:
            return phantom_from_array(values, grid, self.name, settings.labels)
        return self.file.holding(values, grid)

    def prepared(self, settings: Settings) -> Prepared:
        """The part that the settings choose, and where it lies in the viewer."""
        whole = self.read(settings)
        part = select_region(whole, settings.breast, settings.crop)
        medium = place(part, settings)
        part, scanner = part.noting(*medium.notes), medium.scene.scanner
        # In a scanner the affine may be new. The layer stays, and the scanner is drawn round it.
        voxels, tissues = medium.scene.voxels if scanner is None else part.grid, None
        if part.tissues is not None:
            first, axes = _within(part.grid, voxels)
            start = np.rint(first[axes]).astype(int)
            tissues = part.tissues.transpose(axes)[*map(slice, start, start + voxels.shape)]
        spacing, (first, axes) = whole.grid.spacing_mm, _within(whole.grid, voxels)
        axes = tuple(self._placement.axes[axis] for axis in axes)
        placement = Placement(self._placement.points(first * spacing), axes)
        crop = _within(whole.grid, part.grid)[0] + index_box(part.grid)
        # The viewer's slider sets these two, and not the user.
        sliced = Settings.from_preset(settings.preset).model_copy(
            update=settings.model_dump(include={"slice_axis", "slice_index"})
        )
        decided = in_scanner(settings, scanner)
        idle = idle_warnings(part, settings, decided, sliced)
        crop_mm = self._placement.points(crop * spacing)
        return Prepared(medium, decided, part.notes, idle, placement, tissues, crop_mm)

    def command(self, settings: Settings) -> str | None:
        """The command that repeats a run. It is None if no file holds the phantom as it is."""
        file, steps = self.file, norm(self._affine.T[:3])
        if file is None or _checksum(self.data) != file.checksum:
            return None
        needed = dict.fromkeys(("labels", "voxel_mm", "variable")) | file.answers
        scaled = not np.allclose(steps, file.phantom.grid.spacing_mm)
        return None if scaled else command_line(file.source, settings.changed(**needed))


class ScanFile(_Shared):
    """A measurement file, opened with its companions and with the settings that the user gave."""

    def __init__(
        self, source: str, given: Companions, progress: Progress | None = None, **stated: Any
    ) -> None:
        file = open_file(source, given, progress)
        self.source, self.file = source, file.using(file.defaults.changed(**stated), stated)

    def layer_data(self) -> LayerData:
        """An Image of the empty scene, from which a run starts."""
        file, transform = self.file, ViewerTransform(self.scene(self.file.settings))
        liquid = transform.scene.background
        properties = {
            "name": f"{file.path.stem.removeprefix(PREFIX)} (measurements)",
            "scale": transform.spacing_mm,
            "translate": transform.origin_mm,
            "colormap": "inferno",
            "contrast_limits": (0, 8 * liquid),
            "metadata": {SCAN: self, "credit": file.credit},
        }
        return np.full(transform.shape, liquid, np.float32), properties | IN_MM, "image"

    def scene(self, settings: Settings) -> Scene:
        """For a scan that gives no permittivity, a box of some 64 voxels round its antennas."""
        try:
            return self.file.measurements(settings).scene
        except (NeedsEmpty, RadarOnly):
            box = bounds(self.file.spectra().antennas.positions_mm)
        step = max(longest_side(box) / 64, 1)
        affine = np.diag([step, step, step, 1])
        affine[:3, 3] = box[0] - 4 * step
        shape = np.ceil(sides(box) / step).astype(int) + 9
        return scene_on(VoxelGrid(tuple(shape), affine), settings.background_permittivity)

    def prepared(self, settings: Settings) -> Prepared:
        """Its measurements, with the settings as the file decides them."""
        measurements = self.file.measurements(settings)
        decided = self.file.decided(measurements, settings)
        idle = idle_warnings(measurements, settings, decided, self.file.defaults)
        return Prepared(measurements, decided, self.file.remarks, idle)

    def command(self, settings: Settings) -> str:
        """The command that repeats a run. The settings state the liquid and the scanner."""
        keys = "empty", "antennas", "known", "known_object"
        files = {key: getattr(self.file.companions, key) for key in keys}
        return command_line(self.source, settings, companions=files)


Input = PhantomLayer | ScanFile


def input_of(layer: Layer, settings: Settings) -> Input:
    """What a run of this layer starts from."""
    return layer.metadata.get(SCAN) or PhantomLayer(layer, settings)


def can_be_imaged(layer: Layer) -> bool:
    """Whether it is an Image or Labels layer of the user's, and no colour photograph."""
    usable = isinstance(layer, Image | Labels) and not getattr(layer, "rgb", False)
    return usable and ROLE not in layer.metadata


def is_ours(layer: Layer) -> bool:
    """Whether our reader opened it."""
    return PHANTOM in layer.metadata or SCAN in layer.metadata


def mm_per_unit(units: Any) -> np.ndarray:
    """For each axis of a layer. A unit that is no length counts as a millimetre."""
    return np.array([(1 * u).m_as("mm") if u.is_compatible_with("mm") else 1.0 for u in units])


def in_3d(points: Points) -> np.ndarray:
    """The last three coordinates, with zeros before them if there are fewer."""
    return np.insert(points, [0] * 3, 0, axis=-1)[..., -3:]


def result_file(source: str) -> Path | None:
    """The result that a path may mean. A run's folder means its result."""
    path = Path(source)
    if (path / "result.h5").is_file():
        return path / "result.h5"
    other = path.is_dir() or is_phantom_path(path) or is_scan_path(path)
    return path if path.suffix.lower() in HDF5_SUFFIXES and not other else None


def absolute(source: str) -> str:
    """A path that stays valid in a copied command. `sample:NAME` stays as it is."""
    return source if source.startswith(PREFIX) else str(Path(source).expanduser().absolute())


def without_companions(paths: Any) -> list[str]:
    """One path or several, made absolute. A scan's empty scan and antenna table open with it."""
    sources = [absolute(str(path)) for path in (paths if isinstance(paths, list) else [paths])]
    found = [find_companions(source) for source in sources if is_scan_path(source)]
    taken = {str(path) for each in found for path in (each.empty, each.antennas)}
    return [source for source in sources if source not in taken]


def _within(whole: VoxelGrid, part: VoxelGrid) -> tuple[np.ndarray, Any]:
    """The index in `whole` of a part's first voxel, and the axis there of each of its own."""
    indices = np.linalg.solve(whole.affine, part.affine)
    return indices[:3, 3], np.abs(indices[:3, :3]).argmax(axis=0)


def _checksum(values: np.ndarray) -> int:
    return crc32(np.ravel(values, order="K").data)
