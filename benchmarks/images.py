"""Image quality, time and memory of whole runs: python benchmarks/images.py [PART ...]

It prints the tables of docs/results.md, remakes that page's pictures of the synthetic cases, and
exits with 1 if a bar is missed. Runs that are already in --out are reused.
"""

import argparse
import json
import shutil
import sys
from itertools import product
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from reporting import REAL_DATA, print_header, print_row, run, span
from scipy import ndimage

from napari_microwave import (
    Result,
    Settings,
    load_phantom,
    load_result,
    place,
    reconstruct,
    score,
    simulate,
)
from napari_microwave.execution.forecast import forecast
from napari_microwave.io.results.stored import load_truth
from napari_microwave.phantoms.tissues import Tissue

PICTURES = Path(__file__).resolve().parents[1] / "docs" / "images"
TEST1, TEST2 = "paper/test1.npz", "paper/test2.npz"
RECOGNISABLE = 0.5  # blurred error
SEEDS = (0, 1, 2, 7, 4711)
RANGED = (
    "blurred_error",
    "conductivity_blurred_error",
    "dice",
    "centroid_mm",
    "residual_over_noise",
)

# Name: preset, phantom, and the scores that must be kept below and above.
BARS = {
    "Test 1, paper": ("paper", TEST1, {"blurred_error": 0.62, "centroid_mm": 8}, {"dice": 0.30}),
    "Test 2, paper": ("paper", TEST2, {"blurred_error": 0.57, "centroid_mm": 8}, {"dice": 0.38}),
    "Test 1, multiview": ("multiview", TEST1, {"blurred_error": 0.18}, {"dice": 0.75}),
    "Test 2, multiview": ("multiview", TEST2, {"blurred_error": 0.11}, {"dice": 0.82}),
    **{
        f"{exam}, tissue": (
            "tissue",
            f"pelicano/{exam}/Label_map_detailed.zip",
            {"blurred_error": 0.25, "conductivity_blurred_error": 0.36},
            {},
        )
        for exam in ("Exam_08", "Exam_13")
    },
}


class Benchmark:
    def __init__(self, data, out, threads):
        self.data, self.out, self.threads, self.missed = data, out, threads, []

    def folder(self, name):
        return self.out / "-".join(name.lower().replace(",", "").replace("/", "").split())

    def require(self, met, what):
        if not met:
            self.missed.append(what)

    def header(self):
        print_header(
            "case", "blurred error", "Dice", "centroid (mm)", "σ blurred error", "nodes",
            "residual / noise", "first picture (s)", "time (s)", "memory (GB)", "forecast",
        )  # fmt: skip

    def case(self, name, phantom, settings):
        summary = run(phantom, settings, self.folder(name))
        stored = self.folder(name) / "result.h5"
        scores, truth = summary["scores"], load_truth(stored)
        iterates = load_result(stored).iterates
        good = (
            summary["first_iterate"] + iterate.seconds - iterates[0].seconds
            for iterate in iterates
            if (score(iterate, truth)["blurred_error"] or 1) <= RECOGNISABLE
        )
        expected = forecast(truth, settings)
        print_row(
            name, scores["blurred_error"], scores["dice"], scores["centroid_mm"],
            scores.get("conductivity_blurred_error"), summary["meshes"][-1]["nodes"],
            f"{summary['residual_over_noise']:.3f}", next(good, None), summary["wall"],
            summary["memory_gb"], f"{expected.seconds:.0f} s, {expected.memory_gb:.2f} GB",
        )  # fmt: skip
        return summary

    def bars(self, presets):
        self.header()
        for name, (preset, path, below, above) in BARS.items():
            if preset in presets:
                scores = self.case(name, self.data / path, Settings.from_preset(preset))["scores"]
                self.require(all(scores[key] <= bar for key, bar in below.items()), name)
                self.require(all(scores[key] >= bar for key, bar in above.items()), name)

    def variant_of_test1(self, name, change):
        with np.load(self.data / TEST1) as stored:
            volumes = {key: change(key, stored[key]) for key in ("permittivity", "conductivity")}
        np.savez(self.out / name, spacing_mm=[4, 4, 4], **volumes)
        return self.out / name

    def robustness(self):
        self.header()
        turned = self.variant_of_test1("turned.npz", lambda _, v: v[::-1].transpose(1, 0, 2))
        scores = self.case("Test 1, mirrored and transposed", turned, Settings())["scores"]
        self.require(scores["blurred_error"] <= 0.18 and scores["dice"] >= 0.75, "turned copy")
        for name in ("Test 1, multiview", "Test 2, multiview", "Exam_08, tissue"):
            preset, path, *_ = BARS[name]
            independent = Settings.from_preset(preset, finer_simulation=True)
            self.case(f"{name}, independent data", self.data / path, independent)
        for exam, side in (("Exam_08", "right"), ("Exam_13", "left")):
            path = self.data / BARS[f"{exam}, tissue"][1]
            self.case(f"{exam}, {side}, tissue", path, Settings.from_preset("tissue", breast=side))
        empty = self.variant_of_test1(
            "empty.npz", lambda key, v: 0 * v + 5 * (key == "permittivity")
        )
        peak = self.case("empty scene", empty, Settings())["scores"]["peak"]
        print(f"\nThe empty scene's largest voxel is {peak:.3f} times the background.")
        self.require(peak <= 1.5, "empty scene")

    def seeds(self):
        """Each case's scores go to seeds.jsonl as it ends, and a case found there is kept."""
        record = self.out / "seeds.jsonl"
        record.touch()
        rows = [json.loads(line) for line in record.read_text().splitlines()]
        done = {(row["case"], row["seed"]) for row in rows}
        cases = {name: (preset, self.data / path) for name, (preset, path, *_) in BARS.items()}
        cases["dense breast, tissue"] = "tissue", "sample:dense"
        # The cheapest first, and then seed by seed: an interrupted job has some of each.
        order = sorted(product(SEEDS, cases), key=lambda case: cases[case[1]][0] != "paper")
        for seed, name in order:
            if (name, seed) not in done:
                preset, phantom = cases[name]
                settings = Settings.from_preset(preset, seed=seed, threads=self.threads)
                rows.append({"case": name, "seed": seed, **final_scores(phantom, settings)})
                with record.open("a") as stream:
                    print(json.dumps(rows[-1]), file=stream)
        print_header("case", "seeds", *RANGED)
        for name in cases:
            own = [row for row in rows if row["case"] == name]
            print_row(name, len(own), *(span([row.get(key) for row in own]) for key in RANGED))

    def adaptivity(self):
        self.header()
        phantom, default = self.data / TEST1, Settings()
        coarse, local = self.case("Test 1, multiview", phantom, default)["meshes"]
        # Half the time step gives twice the samples, so √2 times the noise is as much noise.
        halved = {"sampling_mm": 2, "receiver_spacing_mm": 4, "noise": default.noise * 2**0.5}
        uniform = {
            "Test 1, Ω_IN refined everywhere": default.changed(beta=0, refined_share=1),
            "Test 1, all at h/2": default.changed(algorithm=3, **halved),
        }
        meshes = [self.case(name, phantom, s)["meshes"][-1] for name, s in uniform.items()]
        start = coarse["scores"]["blurred_error"]
        gain = start - local["scores"]["blurred_error"]
        print(f"\nFrom {start:.3f} on the coarse mesh, adaptive refinement gains {gain:.3f}.")
        for name, mesh in zip(uniform, meshes, strict=True):
            theirs, share = start - mesh["scores"]["blurred_error"], local["nodes"] / mesh["nodes"]
            print(f"{name} gains {theirs:.3f}; the adaptive mesh has {share:.0%} of its nodes.")
            self.require(gain > 0 and gain >= 0.8 * theirs and share <= 0.25, f"against {name}")

    def synthetic(self):
        self.header()
        for preset in ("multiview", "tissue"):
            name = f"synthetic breast, {preset}"
            self.case(name, "sample:breast", Settings.from_preset(preset))
            shutil.copy(self.folder(name) / "overview.png", PICTURES / f"{preset}.png")

    def tumours(self):
        """Each run has its own noise, as two scans of one breast would."""
        phantom = load_phantom("sample:fatty")
        settings = Settings.from_preset("tissue", algorithm=3)
        spacing = np.array(phantom.grid.spacing_mm)
        positions = np.moveaxis(np.indices(phantom.grid.shape), 0, -1) * spacing

        def image(name, settings):
            run("sample:fatty", settings, self.folder(name))
            return load_result(self.folder(name) / "result.h5").final.permittivity()

        healthy, healthy_truth = image("no tumour", settings), place(phantom, settings).permittivity
        again = ndimage.gaussian_filter(
            image("no tumour again", settings.changed(seed=9)) - healthy, 4 / spacing
        )
        print(f"\nTwo scans without a tumour differ by up to {np.abs(again).max():.1f}, blurred.")
        print_header(
            "tumour", "true rise of ε", "found rise", "ε there", "ε there without it",
            "largest blurred change", "its distance (mm)", "brightest spot's distance (mm)",
        )  # fmt: skip
        figure = Figure(figsize=(10, 6), layout="constrained")
        cases = [
            (site, centre, size)
            for site, centre in tumour_sites(phantom).items()
            for size in (10, 20)
        ]
        for seed, ((site, centre, size), axes) in enumerate(
            zip(cases, figure.subplots(3, 4).T, strict=True), 1
        ):
            name = f"{size} mm in {site}"
            changed = settings.changed(tumour_diameter_mm=size, tumour_centre_mm=centre, seed=seed)
            found, truth = image(name, changed), place(phantom, changed).permittivity
            distance = np.linalg.norm(positions - centre, axis=-1)
            inside, change = (
                distance <= size / 2,
                ndimage.gaussian_filter(found - healthy, 4 / spacing),
            )
            volumes = truth - healthy_truth, found - healthy, found, healthy
            means = [float(volume[inside].mean()) for volume in volumes]
            distances = [float(distance.flat[volume.argmax()]) for volume in (change, found)]
            print_row(name, *means, float(change.max()), *distances)
            cut = round(centre[2] / spacing[2])
            extent = (0, *(phantom.grid.shape[:2] * spacing[:2])[::-1], 0)
            for ax, volume in zip(axes[:2], (truth, found), strict=True):
                values = ax.imshow(volume[..., cut], vmin=0, vmax=60, extent=extent)
            changes = axes[2].imshow(
                (found - healthy)[..., cut], "RdBu_r", vmin=-30, vmax=30, extent=extent
            )
            axes[0].set_title(name)
            axes[2].set_xlabel("mm")
        for ax, label in zip(
            figure.axes[::4], ("truth", "found", "less the healthy image"), strict=True
        ):
            ax.set_ylabel(label)
        panels = figure.axes[:]
        figure.colorbar(values, ax=panels[:8], label="ε")
        figure.colorbar(changes, ax=panels[8:], label="change of ε")
        figure.savefig(PICTURES / "tumours.png", dpi=90)


def final_scores(phantom, settings):
    truth = place(load_phantom(phantom), settings)
    final = Result.collect(reconstruct(simulate(truth, settings), settings), settings).final
    return score(final, truth) | {"residual_over_noise": final.residual_over_noise}


def tumour_sites(phantom):
    """Where a 20 mm ball holds the most fat, and the most gland, in mm."""
    spacing = np.array(phantom.grid.spacing_mm)
    sites = {}
    for site in ("fat", "gland"):
        mask = np.isin(phantom.tissues, [t for t in Tissue if t.key.startswith(site)])
        share = ndimage.gaussian_filter(mask.astype(np.float32), 7 / spacing, mode="constant")
        sites[site] = tuple((np.unravel_index(share.argmax(), share.shape) * spacing).tolist())
    return sites


def main():
    presets = dict.fromkeys(preset for preset, *_ in BARS.values())
    parts = [*presets, "robustness", "seeds", "adaptivity", "synthetic", "tumours"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=parts, help=f"of {', '.join(parts)}")
    parser.add_argument("--data", type=Path, default=REAL_DATA, help="the real phantoms")
    parser.add_argument("--out", type=Path, default=Path("out/images"))
    parser.add_argument("--threads", type=int, help="for `seeds`, which is not timed")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    benchmark = Benchmark(arguments.data, arguments.out, arguments.threads)
    if chosen := set(arguments.parts) & set(presets):
        benchmark.bars(chosen)
    for part in arguments.parts:
        if part not in presets:
            getattr(benchmark, part)()
    if benchmark.missed:
        sys.exit(f"Missed: {'; '.join(benchmark.missed)}")


if __name__ == "__main__":
    main()
