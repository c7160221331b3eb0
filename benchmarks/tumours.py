"""The smallest tumour that a scanner finds: python benchmarks/tumours.py [--diameters MM ...]

It prints the tables of "Tumours" in docs/results.md, and draws their picture.

The preset is `scanner`, with `refinements = 0` and `stage_reduction = 0.2` to save time. There are
ten images, each with its own noise and cables: three of `sample:fatty` and two of `sample:dense`
as they are, and five of `sample:fatty` with two malignant balls of one diameter, where it has the
most fat and the most gland. The breast never moves between scans.

An alarm is a local maximum that reaches a fixed bar, in a volume made from the images alone:

- against an earlier scan: the rise of ε, blurred by 4 mm, reaches 2;
- in one scan: ε blurred by 4 mm exceeds ε blurred by 10 mm by 5, a tenth of a tumour's contrast
  with fat.

The bars were set before any of these images was made. A tumour is found if an alarm lies within
4 mm of its ball, and no healthy image of that breast has one there. Any other alarm is false.
Whatever the bar, it stands out if it is higher than every maximum of that breast when healthy.

Images stay in --out: a stopped study goes on, and a finished one solves nothing.
"""

import argparse
import sys
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from reporting import PICTURES, print_header, print_row
from scipy import ndimage

from napari_microwave import Run, Settings, load_phantom, load_result, place
from napari_microwave.diagnostics.differences import difference
from napari_microwave.diagnostics.scores import blurred
from napari_microwave.io.results.stored import load_truth
from napari_microwave.model.phantoms.tissues import Tissue
from napari_microwave.runs.command_line import assigned
from napari_microwave.runs.run import is_unfinished

THRIFTY = Settings.from_preset("scanner", refinements=0, stage_reduction=0.2)
DIAMETERS_MM = (4, 6, 10, 13, 16)
DISEASED, HEALTHY_SEEDS = "fatty", {"fatty": (101, 102, 103), "dense": (104, 105)}
AGAINST_EARLIER, ONE_SCAN = "against an earlier scan", "one scan"
BARS = {AGAINST_EARLIER: 2.0, ONE_SCAN: 5.0}
SURROUNDINGS_MM, NEAR_MM = 10.0, 4.0


@dataclass(frozen=True)
class Reading:
    """The local maxima of the volume that one rule looks at. It knows nothing of the truth."""

    rule: str
    heights: np.ndarray  # (maximum,), in ε
    places_mm: np.ndarray  # (maximum, axis), along the array axes

    @classmethod
    def of(cls, result, earlier=None):
        voxels = result.final.scene.voxels
        if earlier is None:
            image = result.final.permittivity()
            volume = blurred(image, voxels) - blurred(image, voxels, SURROUNDINGS_MM)
        else:
            volume = blurred(difference(result, earlier).permittivity.values, voxels)
        peaks = (volume == ndimage.maximum_filter(volume, 3)) & (volume > 0)
        rule = ONE_SCAN if earlier is None else AGAINST_EARLIER
        return cls(rule, volume[peaks], np.argwhere(peaks) * voxels.spacing_mm)

    @property
    def alarms(self):
        return self.heights >= BARS[self.rule]

    def near(self, centre_mm, diameter_mm):
        return np.linalg.norm(self.places_mm - centre_mm, axis=1) <= diameter_mm / 2 + NEAR_MM

    def highest(self, among=True):
        return float(self.heights.max(initial=0, where=among))


def imaged(phantom, settings, folder):
    """The result in `folder`, which is made or finished first if need be."""
    if is_unfinished(folder) or not (folder / "summary.json").is_file():
        print(f"Imaging {folder.name}", file=sys.stderr, flush=True)
        with Run(folder, place(phantom, settings), settings) as run:
            for _ in run.iterates():
                pass
    result = load_result(folder / "result.h5")
    if result.settings.changed(threads=None) != settings.changed(threads=None):
        sys.exit(f"{folder} was imaged with other settings. Remove it, or choose another --out.")
    return result


def tumour_sites(phantom):
    """Where a 20 mm ball holds the most fat, and the most gland, in mm along the array axes."""
    spacing, sites = np.array(phantom.grid.spacing_mm), {}
    for site in ("fat", "gland"):
        mask = np.isin(phantom.tissues, [t for t in Tissue if t.key.startswith(site)])
        share = ndimage.gaussian_filter(mask.astype(np.float32), 7 / spacing, mode="constant")
        sites[site] = np.unravel_index(share.argmax(), share.shape) * spacing
    return sites


def healthy_readings(results):
    """By rule: every scan alone, and every pair of them."""
    pairs = combinations(results, 2)
    return {
        AGAINST_EARLIER: [Reading.of(later, earlier) for earlier, later in pairs],
        ONE_SCAN: [Reading.of(result) for result in results],
    }


def print_false_alarms(healthy):
    print_header("healthy breast", "rule", "bar", "trials", "false alarms in each", "highest")
    for breast, by_rule in healthy.items():
        for rule, readings in by_rule.items():
            counts = ", ".join(str(reading.alarms.sum()) for reading in readings)
            highest = max(reading.highest() for reading in readings)
            print_row(breast, rule, BARS[rule], len(readings), counts, highest)


def print_tumours(readings, healthy, sites):
    """`readings` are by rising diameter, and `healthy` are the same breast's by the same rule."""
    rule, smallest = healthy[0].rule, {}
    print_header(
        rule, "found", "stands out", "height", "distance (mm)", "height there when healthy",
        "false alarms in the scan",
    )  # fmt: skip
    for site, centre in sites.items():
        for size, reading in readings.items():
            near, distance = reading.near(centre, size), None
            if near.any():
                top = reading.places_mm[near][reading.heights[near].argmax()]
                distance = float(np.linalg.norm(top - centre))
            height = reading.highest(near)
            without = max(each.highest(each.near(centre, size)) for each in healthy)
            found = height >= BARS[rule] > without
            if found:
                smallest.setdefault(site, f"{size} mm")
            stands_out = height > max(each.highest() for each in healthy)
            true = np.any([reading.near(other, size) for other in sites.values()], axis=0)
            print_row(
                f"{size} mm in {site}", *("yes" if met else "no" for met in (found, stands_out)),
                height, distance, without, int((reading.alarms & ~true).sum()),
            )  # fmt: skip
    sizes = "; ".join(f"in {site} {smallest.get(site, 'none')}" for site in sites)
    print(f"\nThe smallest found, {rule}: {sizes}.")


def draw(path, columns, earlier, sites):
    """`columns` maps a title to a result and its true ε. Each site gets three rows."""
    voxels = earlier.final.scene.voxels
    spacing, names = np.array(voxels.spacing_mm), ("truth", "image", "less the earlier")
    down, across = (np.array([-0.5, n - 0.5]) * spacing[a] for a, n in enumerate(voxels.shape[:2]))
    extent = (*across, *down[::-1])
    figure = Figure(figsize=(2 * len(columns) + 1.5, 9.5), layout="constrained")
    for part, (site, centre) in zip(figure.subfigures(2), sites.items(), strict=True):
        part.suptitle(f"Through the tumour in {site}", weight="bold")
        panels = part.subplots(3, len(columns), sharex=True, sharey=True)
        cut = round(centre[2] / spacing[2])
        for column, (title, (result, truth)) in zip(panels.T, columns.items(), strict=True):
            for panel, volume in zip(column, (truth, result.final.permittivity()), strict=False):
                values = panel.imshow(volume[..., cut], vmin=0, vmax=60, extent=extent)
            change = difference(result, earlier).permittivity.values[..., cut]
            changes = column[2].imshow(change, "RdBu_r", vmin=-20, vmax=20, extent=extent)
            column[2].plot(*centre[1::-1], "ko", markersize=26, fillstyle="none", mew=0.5)
            column[0].set_title(title)
            column[2].set_xlabel("mm")
        for panel, name in zip(panels[:, 0], names, strict=True):
            panel.set_ylabel(name)
        part.colorbar(values, ax=panels[:2], label="ε")
        part.colorbar(changes, ax=panels[2], label="change of ε", aspect=10)
    figure.savefig(path, dpi=80)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--diameters", type=int, nargs="+", default=DIAMETERS_MM, metavar="MM")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--out", type=Path, default=Path("out/tumours"))
    parser.add_argument("--picture", type=Path, default=PICTURES / "tumours.png")
    arguments = parser.parse_args()
    settings, out = assigned(THRIFTY, arguments.set), arguments.out
    phantoms = {breast: load_phantom(f"sample:{breast}") for breast in HEALTHY_SEEDS}
    sites = tumour_sites(phantoms[DISEASED])

    healthy = {
        breast: [
            imaged(phantoms[breast], settings.changed(seed=seed), out / f"{breast}-{seed}")
            for seed in seeds
        ]
        for breast, seeds in HEALTHY_SEEDS.items()
    }
    diseased = {}
    for size in sorted(set(arguments.diameters)):
        phantom = phantoms[DISEASED]
        for centre in sites.values():
            phantom = phantom.with_tumour(centre, size)
        diseased[size] = imaged(phantom, settings.changed(seed=size), out / f"{size}-mm")

    results = [*diseased.values(), *(result for own in healthy.values() for result in own)]
    earlier, again, *_ = healthy[DISEASED]
    comparable = sum(difference(result, earlier).comparable for result in diseased.values())
    print(f"{sum(r.explained for r in results)} of {len(results)} images explain their data.")
    print(f"{comparable} of {len(diseased)} with tumours are comparable with the earlier one.")
    print(f"The tumours lie {np.linalg.norm(sites['fat'] - sites['gland']):.0f} mm apart.")
    usual = {breast: healthy_readings(own) for breast, own in healthy.items()}
    for rule, reference in ((AGAINST_EARLIER, earlier), (ONE_SCAN, None)):
        readings = {size: Reading.of(result, reference) for size, result in diseased.items()}
        print_tumours(readings, usual[DISEASED][rule], sites)
    print_false_alarms(usual)

    columns = {"healthy": (again, place(phantoms[DISEASED], settings).permittivity)}
    for size, result in diseased.items():
        columns[f"{size} mm"] = result, load_truth(out / f"{size}-mm" / "result.h5").permittivity
    draw(arguments.picture, columns, earlier, sites)


if __name__ == "__main__":
    main()
