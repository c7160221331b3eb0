"""The images of our own simulations: python benchmarks/images.py [PART ...]

It prints the tables of docs/results.md, remakes that page's pictures, and exits with 1 if a bar is
missed. Runs that are already in --out are reused, so a stopped job goes on.
"""

import argparse
import json
import shutil
import sys
import time
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from reporting import PHANTOMS, PICTURES, print_header, print_row, run, span

from napari_microwave import Settings, load_phantom, place, reconstruct, score, simulate

SEEDS = (0, 1, 2, 7, 4711)
MORE_SEEDS = (*SEEDS, 3, 4, 5, 6, 42)
UNIFORM_STEPS = (1, 0.75)  # over the preset's

# Preset and phantom: the highest blurred error, the lowest Dice, and the highest error of σ.
BARS = {
    ("paper", "Test 1"): (0.62, 0.30, None),
    ("paper", "Test 2"): (0.57, 0.38, None),
    ("multiview", "Test 1"): (0.18, 0.75, None),
    ("multiview", "Test 2"): (0.11, 0.82, None),
    ("multiview", "synthetic breast"): (1, 0, None),
    ("tissue", "Pelicano 08"): (0.25, 0, 0.36),
    ("tissue", "Pelicano 13"): (0.25, 0, 0.36),
    ("tissue", "synthetic breast"): (0.27, 0, None),
    ("tissue", "synthetic dense breast"): (0.27, 0, None),
}
# With one view the noise decides much, so that case takes more seeds.
COMPARED = {
    ("paper", "Test 1"): SEEDS,
    ("multiview", "Test 1"): SEEDS[:1],
    ("tissue", "Pelicano 08"): SEEDS[:1],
    ("tissue", "synthetic dense breast"): SEEDS[:1],
    ("ring", "Pelicano 08"): SEEDS[:1],
}


@lru_cache(1)
def simulated(phantom, preset, **changes):
    settings = Settings.from_preset(preset, **changes)
    truth = place(load_phantom(PHANTOMS[phantom]), settings)
    return truth, simulate(truth, settings)


def with_noise(data, settings):
    """As `simulate` adds it, so that all seeds share one simulation."""
    views = []
    for number, view in enumerate(data.views):
        transmitted = view.field[
            :, : len(view.positions_mm) // (1 + (settings.receivers == "both"))
        ]
        noise = float(settings.noise * np.linalg.norm(transmitted, axis=2).max())
        random = np.random.default_rng([settings.seed, number])
        field = view.field + noise * random.standard_normal(view.field.shape, np.float32)
        views.append(replace(view, field=field, noise=noise))
    return replace(data, views=tuple(views))


class Benchmark:
    def __init__(self, out, threads, presets):
        self.out, self.threads, self.missed = out, threads, []
        self.cases = [case for case in BARS if case[0] in presets]

    def require(self, met, what):
        if not met:
            self.missed.append(what)

    def history(self, preset, phantom, independent=True, **changes):
        """For each iterate its level, its scores, and the CPU seconds that reached it."""
        name = "-".join(map(str, (preset, phantom, independent, *sorted(changes.items()))))
        record = self.out / f"{''.join(c for c in name if c.isalnum() or c in '.-')}.json"
        if not record.exists():
            settings = Settings.from_preset(preset, threads=self.threads, **changes)
            source = partial(
                simulated, phantom, preset, finer_simulation=independent, threads=self.threads
            )
            if settings.sources == "plane_waves":
                truth, data = source(noise=0)
                noisy = with_noise(data, settings)
            else:
                truth, noisy = source(seed=settings.seed)
            began = time.process_time()
            timed = [(it, time.process_time() - began) for it in reconstruct(noisy, settings)]
            rows = [
                score(iterate, truth) | {"level": iterate.level, "cpu_seconds": seconds}
                for number, (iterate, seconds) in enumerate(timed)
                if iterate.stage_ended or number % 4 == 0 or noisy.scan
            ]
            rows[-1]["residual_over_noise"] = timed[-1][0].residual_over_noise
            rows[-1]["explained"] = timed[-1][0].verdict.explained
            record.write_text(json.dumps(rows))
        return json.loads(record.read_text())

    def table(self, independent, seeds_of):
        print_header(
            "preset", "phantom", "seeds", "before refining", "blurred error", "of σ", "Dice",
            "centroid (mm)", "residual / noise", "refining lowered it", "explained",
        )  # fmt: skip
        keys = "blurred_error", "conductivity_blurred_error", "dice", "centroid_mm"
        for case in self.cases:
            runs = [self.history(*case, independent, seed=seed) for seed in seeds_of(case)]
            before = [[r["blurred_error"] for r in rows if not r["level"]][-1] for rows in runs]
            finals = [rows[-1] for rows in runs]
            errors, of_sigma, dice, centroid = ([row.get(k) for row in finals] for k in keys)
            print_row(
                *case, len(runs), *map(span, (before, errors, of_sigma, dice, centroid)),
                span([row["residual_over_noise"] for row in finals]),
                int(np.less(errors, before).sum()), sum(row["explained"] for row in finals),
            )  # fmt: skip
            self.require(np.mean(errors) < np.mean(before), f"refining under {case}")
            if not independent:
                highest, lowest, highest_of_sigma = BARS[case]
                self.require(max(errors) <= highest and min(dice) >= lowest, str(case))
                self.require(not highest_of_sigma or max(of_sigma) <= highest_of_sigma, str(case))

    def seeds(self):
        """The headline scores, from data that share no grid with the inversion."""
        self.table(True, lambda case: MORE_SEEDS if case == ("paper", "Test 1") else SEEDS)

    def bars(self):
        """On the data that `run` makes by default, for which the bars were set."""
        self.table(False, lambda case: MORE_SEEDS if case == ("paper", "Test 1") else SEEDS[:1])

    def curves(self, case, seed):
        """CPU seconds and blurred errors, (2, iterate), of the adaptive and uniform runs."""
        runs = {"adaptive": self.history(*case, seed=seed)}
        for share in UNIFORM_STEPS:
            step = share * Settings.from_preset(case[0]).sampling_mm
            uniform = {"algorithm": 3, "sampling_mm": step, "seed": seed}
            runs[f"uniform, {share:g} of the step"] = self.history(*case, **uniform)
        return {
            name: np.array([[row["cpu_seconds"], row["blurred_error"]] for row in rows]).T
            for name, rows in runs.items()
        }

    def adaptivity(self):
        """A uniform mesh is credited with its best iterate within the adaptive run's CPU time."""
        steps = (f"uniform, {share:g} of the step" for share in UNIFORM_STEPS)
        print_header("preset", "phantom", "seeds", "CPU (s)", "adaptive", *steps, "seeds won")
        figure = Figure(figsize=(13, 3.5), layout="constrained")
        for panel, (case, seeds) in zip(
            figure.subplots(1, len(COMPARED)), COMPARED.items(), strict=True
        ):
            runs, rows = [self.curves(case, seed) for seed in seeds], []
            for adaptive, *uniform in map(dict.values, runs):
                cost, error = adaptive[:, -1]
                rows.append([cost, error, *(e[t <= cost].min() for t, e in uniform)])
            cost, error, *rivals = np.mean(rows, axis=0).tolist()
            won = sum(int(row[1] < min(row[2:])) for row in rows)
            print_row(*case, len(seeds), cost, error, *rivals, won)
            self.require(error < min(rivals), f"adaptive against uniform under {case}")
            for name, curve in runs[0].items():
                panel.plot(*curve, label=name, linewidth=2.5 if name == "adaptive" else 1)
            panel.set(title="\n".join(case), xlabel="CPU seconds", ylim=(0.7 * error, 2 * error))
        figure.axes[0].set_ylabel("blurred error")
        figure.legend(handles=figure.axes[0].lines, loc="outside lower center", ncols=3)
        figure.savefig(PICTURES / "adaptivity.png", dpi=100)

    def variant_of_test1(self, name, change):
        with np.load(PHANTOMS["Test 1"]) as stored:
            volumes = {key: change(key, stored[key]) for key in ("permittivity", "conductivity")}
        np.savez(self.out / f"{name}.npz", spacing_mm=[4, 4, 4], **volumes)
        settings = Settings(threads=self.threads)
        return run(self.out / f"{name}.npz", settings, self.out / name)["scores"]

    def robustness(self):
        turned = self.variant_of_test1("turned", lambda _, v: v[::-1].transpose(1, 0, 2))
        error, dice = turned["blurred_error"], turned["dice"]
        print(f"\nTest 1, mirrored and transposed: blurred error {error:.3f}, Dice {dice:.2f}.")
        self.require(error <= 0.18 and dice >= 0.75, "turned copy")
        empty = self.variant_of_test1("empty", lambda key, v: 0 * v + 5 * (key == "permittivity"))
        print(f"The empty scene's largest voxel is {empty['peak']:.3f} times the background.")
        self.require(empty["peak"] <= 1.5, "empty scene")

    def pictures(self):
        for preset, phantom in (("multiview", "sample:breast"), ("tissue", "sample:dense")):
            run(phantom, Settings.from_preset(preset, threads=self.threads), self.out / preset)
            shutil.copy(self.out / preset / "overview.png", PICTURES / f"{preset}.png")


def main():
    parts, presets = ["seeds", "bars", "adaptivity", "robustness", "pictures"], [*dict(BARS.keys())]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=parts, help=f"of {', '.join(parts)}")
    parser.add_argument("--presets", nargs="+", default=presets, help="for `seeds` and `bars`")
    parser.add_argument("--out", type=Path, default=Path("out/images"))
    parser.add_argument("--threads", type=int, default=1, help="more would add to the CPU time")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    benchmark = Benchmark(arguments.out, arguments.threads, arguments.presets)
    for part in arguments.parts:
        getattr(benchmark, part)()
    if benchmark.missed:
        sys.exit(f"Missed: {'; '.join(benchmark.missed)}")


if __name__ == "__main__":
    main()
