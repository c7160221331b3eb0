"""The picture of a run: the images side by side, the mesh and isosurfaces on them, and the data."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from napari_microwave.experiment.scene import Scene
from napari_microwave.gui.canvas import cuts, drawings, panels
from napari_microwave.gui.canvas.drawings import (
    BLACK,
    CLEAR,
    FOUND,
    GLASS,
    LINE,
    REFERENCE,
    WHITE,
    Caption,
    Drawing,
    Lettering,
    Patch,
)
from napari_microwave.gui.canvas.layout import Layout
from napari_microwave.gui.canvas.panels import ReceiverFace
from napari_microwave.gui.canvas.plane import Plane
from napari_microwave.gui.work.frames import Frame, isovalue

_TILE_ROLES = (
    {0: "Permittivity", -1: "Reference", 1: "Difference"},
    {0: "Conductivity", -1: "Reference conductivity", 1: "Conductivity difference"},
)
_QUANTITIES = ("ε", "σ, S/m")
_LOSSIEST_TISSUE_S_PER_M = 3.0  # the top of the σ scale where no truth gives one


@dataclass(frozen=True, eq=False)
class Probe:
    """What the user points at."""

    time_ns: float
    receiver: int
    component: int  # among those measured


@dataclass(frozen=True, eq=False)
class ResultPicture:
    frame: Frame
    face: ReceiverFace | None = None
    probe: Probe | None = None
    difference: bool = False
    line_mm: np.ndarray | None = None  # (start | end, axis) of the profile

    @property
    def scene(self) -> Scene:
        return self.frame.scene

    @property
    def origin_mm(self) -> np.ndarray:
        return self.frame.run.origin_mm

    def layout(self, plane: Plane) -> Layout:
        frame, voxels = self.frame, self.frame.scene.voxels
        size = np.subtract(voxels.shape, 1) * voxels.spacing_mm
        corners = plane.flat(self.origin_mm + [*self.scene.region_mm, (0, 0, 0), size])
        columns = (0,) if frame.reference is None else (0, -1, 1)[: 2 + self.difference]
        home = np.array([corners.min(axis=0), corners.max(axis=0)])
        return Layout(home, columns, rows=1 + (frame.found.conductivity is not None))

    def unit(self, plane: Plane) -> float:
        return self.layout(plane).unit

    def bounds(self, plane: Plane) -> np.ndarray:
        return self.layout(plane).bounds(with_panels=not plane.solid)

    def drawings(self, plane: Plane, lettering: Lettering) -> dict[str, Drawing]:
        layout, voxel_mm = self.layout(plane), self.frame.scene.voxels.spacing_mm
        texts: list[Caption] = []
        shown = self._tiles(plane, layout, texts)
        cut = drawings.quadrilaterals(cuts.mesh_cut(self.frame, plane), CLEAR)
        wireframe = {"visible": True, "color": "#b4b9c22b", "width": 1}
        shown["Mesh"] = drawings.surface([cut], voxel_mm, wireframe=wireframe)
        shown["Isosurfaces"] = self._isosurfaces(plane, layout, texts)
        # Flat panels would turn with the camera. The dock has the same curves.
        if not plane.solid:
            shown |= self._panels(plane, layout, texts)
        # Captions go first, so that those of the set-up never stand over a new picture.
        return {"Captions": drawings.captions(plane, texts, voxel_mm, lettering), **shown}

    def probed(self, plane: Plane, point: np.ndarray) -> Probe | None:
        """The probe at a point (down | across) of the data panels; None anywhere else."""
        if self.face is None or self.probe is None or plane.solid:
            return None
        box, face = self.layout(plane).mosaic, self.face
        share = (point - box[0]) / np.ptp(box, axis=0)
        panel, pixel = np.divmod(np.floor(share * self._mosaic_shape(face)).astype(int), face.pitch)
        if not ((share >= 0) & (share < 1) & (pixel < face.receivers.shape)).all():
            return None
        return replace(self.probe, receiver=int(face.receivers[*pixel]), component=int(panel[0]))

    @staticmethod
    def _mosaic_shape(face: ReceiverFace) -> np.ndarray:
        return face.pitch * (len(face.view.components), len(face.kinds))

    def _tiles(self, plane: Plane, layout: Layout, texts: list[Caption]) -> dict[str, Drawing]:
        frame, shown, voxel_mm = self.frame, {}, self.frame.scene.voxels.spacing_mm
        images = {
            0: (frame.found.name, [frame.found.permittivity, frame.found.conductivity]),
            1: ("|Difference|", [*frame.differences, None]),
        }
        if (reference := frame.reference) is not None:
            images[-1] = reference.name, [reference.permittivity, reference.conductivity]
        for row, top in enumerate(self._tops()[: layout.rows]):
            for column in layout.columns:
                name, values = images[column][0], images[column][1][row]
                if values is None:
                    continue
                shift = layout.shift(row, column)
                origin = frame.run.origin_mm + plane.vector(shift)
                role = _TILE_ROLES[row][column]
                shown[role] = drawings.volume(plane, values, origin, voxel_mm, top)
                if column == -1:
                    shown[role].follows["name"] = f"{name} σ" if row else name
                above = layout.home[0, 0] - 4 * layout.unit, layout.home[:, 1].mean()
                texts.append((f"{name}: {_QUANTITIES[row]}", above + shift))
        return shown

    def _tops(self) -> tuple[float, float]:
        """The top of the colour scales, which stays the same throughout a run."""
        frame, scene = self.frame, self.frame.scene
        tops = frame.run.settings.permittivity_max * scene.background, _LOSSIEST_TISSUE_S_PER_M
        if frame.run.truth is None or frame.reference is None:
            return tops
        lossiest = frame.reference.conductivity
        return tops[0], (0.0 if lossiest is None else float(lossiest.max())) or tops[1]

    def _isosurfaces(self, plane: Plane, layout: Layout, texts: list[Caption]) -> Drawing:
        frame, patches = self.frame, []
        outlined = [(frame.found, WHITE, FOUND)]
        if frame.reference is not None:
            outlined.append((frame.reference, REFERENCE, GLASS))
        for image, flat_colour, colour in outlined:
            if plane.solid:
                vertices, faces = image.isosurface
                patches.append(Patch(vertices + frame.run.origin_mm, faces, colour))
            else:
                segments = cuts.contour(frame, image.permittivity, plane)
                patches.append(drawings.strokes(plane, segments, 0.4 * layout.unit, flat_colour))
        legend = f"ε = {isovalue(frame.scene):g}: {'orange' if plane.solid else 'white'} found"
        if frame.reference is not None:
            legend += f", blue {frame.reference.name.replace('Truth', 'true')}"
        if layout.rows == 1:
            texts.append(
                (legend, (layout.home[1, 0] + 3.5 * layout.unit, layout.home[:, 1].mean()))
            )
        drawing = drawings.surface(patches, frame.scene.voxels.spacing_mm)
        drawing.follows["shading"] = "smooth" if plane.solid else "none"
        drawing.follows["blending"] = "translucent" if plane.solid else "translucent_no_depth"
        return drawing

    def _panels(self, plane: Plane, layout: Layout, texts: list[Caption]) -> dict[str, Drawing]:
        run, unit, voxel_mm = self.frame.run, layout.unit, self.frame.scene.voxels.spacing_mm
        history = panels.misfit_curves(run.iterates).values()
        logarithms = [(x, np.log(y), colour) for x, y, colour in history]
        patches, title = panels.chart(
            plane, layout.charts[1], "Misfit, down to the noise floor", logarithms, unit
        )
        texts.append(title)
        if self.line_mm is not None:
            lines = [plane.flat(self.line_mm) + layout.shift(0, c) for c in layout.columns]
            patches.append(drawings.strokes(plane, lines, 0.6 * unit, LINE))
        shown = {}
        face, probe, traces = self.face, self.probe, run.traces
        if face is not None and probe is not None and traces is not None:
            curves = face.curves(traces, probe.receiver, probe.component).values()
            name = face.component_names[probe.component]
            trace_patches, title = panels.chart(
                plane, layout.charts[0], f"{name} at the marked receiver", [*curves], unit
            )
            box = layout.mosaic
            pixel = np.ptp(box, axis=0) / self._mosaic_shape(face)
            image = face.mosaic(traces, probe.time_ns)[None]
            shown["Receiver data"] = drawings.volume(
                plane,
                image.transpose(np.argsort([plane.normal, plane.down, plane.across])),
                plane.lifted(box[0] + pixel / 2),
                plane.vector(pixel, voxel_mm[plane.normal]),
                1.0,
                colormap="coolwarm",
                contrast_limits=(-1.0, 1.0),
            )
            row, column = np.argwhere(face.receivers == probe.receiver)[0]
            marked = (
                (row, column) + face.pitch * (probe.component, face.kinds.index("smoothed")) + 0.5
            )
            mark = box[0] + marked * pixel + np.array([[-unit], [unit]])
            patches += [
                *trace_patches,
                drawings.strokes(plane, drawings.outline(mark), unit / 2, BLACK),
            ]
            texts += [title, *_mosaic_captions(face, box, probe.time_ns, unit)]
        return {**shown, "Plots": drawings.surface(patches, voxel_mm)}


def _mosaic_captions(
    face: ReceiverFace, box: np.ndarray, time_ns: float, unit: float
) -> list[Caption]:
    def middles(names: Sequence[str], direction: int) -> Iterator[tuple[str, float]]:
        first, last = box[:, direction]
        return zip(names, np.linspace(first, last, 2 * len(names) + 1)[1::2], strict=True)

    (top, left), across = box[0], box[:, 1].mean()
    return [
        (f"View {face.view.source.name} at {time_ns:.2f} ns", (top - 9.5 * unit, across)),
        *((kind, (top - 3.5 * unit, middle)) for kind, middle in middles(face.kinds, 1)),
        *((name, (middle, left - 5 * unit)) for name, middle in middles(face.component_names, 0)),
    ]
