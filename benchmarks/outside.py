"""Images of data that were made elsewhere, by the command that a user would type.

    python benchmarks/outside.py [PART ...] --out DIR

Finished runs in DIR are reused. `--pictures` redraws those in docs/images.
"""

import argparse
import json
import os
import sys
from dataclasses import replace
from pathlib import Path

import nibabel
import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from reporting import PICTURES, REAL_DATA, print_header, print_row, timed
from scanning import held_model
from scipy import ndimage

import napari_microwave as mw
from napari_microwave.analysis.scores import BLUR_MM
from napari_microwave.cache import CACHE_VARIABLE
from napari_microwave.model.medium import Medium
from napari_microwave.model.phantoms.voxels import VoxelGrid
from napari_microwave.simulation.scenes import planned

QUANTITIES = ("permittivity", "conductivity")
LIQUID = 10.0, 0.15
# Centres in mm, from an exact series fitted to the same files, and the published radii.
RODS = {
    "FoamDielExtTM.exp": {"plastic": (-53.5, 1.3, 15.5), "foam": (2.3, 1.7, 40)},
    "FoamDielIntTE.exp": {"plastic": (-7.3, -0.5, 15.5), "foam": (-2.3, -0.6, 40)},
    "dielTM_dec8f.txt": {"plastic": (1.4, 26.2, 15)},
}
INSET_MM = 5
UNIFORM_STEPS_MM = (4, 3)
QUICK = "refinements=0", "stage_reduction=0.2"


def reconstructed(folder, *arguments, cache=None):
    """The summary, with time and memory, and the result."""
    record = folder / "benchmark.json"
    if not record.exists():
        program = Path(sys.executable).with_name("napari-microwave")
        command = [program, "reconstruct", *arguments, "--out", folder, "--overwrite"]
        # Only a second scan may find the empty scanner in the cache.
        cache = {CACHE_VARIABLE: str((cache or folder) / "cache")}
        seconds, memory, lines = timed(command, os.environ | cache)
        begun = min(when for line, when in lines.items() if "iteration 0" in line)
        record.write_text(json.dumps({"wall": seconds, "memory_gb": memory, "begun": begun}))
    summary = json.loads((folder / "summary.json").read_text(encoding="utf-8"))
    return summary | json.loads(record.read_text()), mw.load_result(folder / "result.h5")


def scanner(folder, exam, *settings, antennas=None, liquid=LIQUID):
    data = REAL_DATA / "scanner" / exam
    stated = f"background_permittivity={liquid[0]}", f"background_conductivity={liquid[1]}"
    options = [word for setting in (*stated, *settings) for word in ("--set", setting)]
    files = "--empty", data / "empty.s40p", "--antennas", antennas or data / "antennas.csv"
    return reconstructed(folder, data / "scan.s40p", *files, *options)


def beside_truth(iterate, data):
    """(quantity, found | true, x, y, z), on the truth's voxels."""
    scene, pairs = iterate.scene, []
    for name, liquid in zip(
        QUANTITIES, (scene.background, scene.background_conductivity), strict=True
    ):
        truth = nibabel.load(data / f"true_{name}.nii.gz")
        moved = np.linalg.solve(scene.voxels.affine, truth.affine)
        found = ndimage.affine_transform(
            getattr(iterate, name)() - liquid, moved, output_shape=truth.shape, order=1
        )
        pairs.append([found + liquid, truth.get_fdata()])
    return np.array(pairs), truth.header.get_zooms()


def error_pair(iterate, data):
    """Of ε and σ, each less the true liquid's."""
    pairs, spacing = beside_truth(iterate, data)
    errors = []
    for found, true in pairs:
        found, true = (
            ndimage.gaussian_filter(v - true[0, 0, 0], BLUR_MM / np.array(spacing))
            for v in (found, true)
        )
        errors.append(np.linalg.norm(found - true) / np.linalg.norm(true))
    return errors


def blurred_errors(iterate, data):
    return "{:.3f}, {:.3f}".format(*error_pair(iterate, data))


def fresnel(out, pictures):
    print_header("file", "plastic ε", "centre off, mm", "foam ε", "air, rms", "explained", "s")
    figure = Figure((11, 3.6), layout="constrained")
    for panel, (name, rods) in zip(figure.subplots(1, 3), RODS.items(), strict=True):
        summary, result = reconstructed(out / name, REAL_DATA / "fresnel" / name)
        image, affine = result.final.permittivity()[..., 0], result.final.scene.voxels.affine
        x, y = np.indices(image.shape) * affine[0, 0] + affine[:2, 3, None, None]
        depth = {rod: r - np.hypot(x - a, y - b) for rod, (a, b, r) in rods.items()}
        air = (np.max([*depth.values()], axis=0) < -INSET_MM) & (np.maximum(abs(x), abs(y)) <= 80)
        foam = (depth.get("foam", 0) > INSET_MM) & (depth["plastic"] < -INSET_MM)
        plastic = image[depth["plastic"] > INSET_MM].mean()
        bright = image > 0.75 * plastic
        off = np.hypot(x[bright].mean() - rods["plastic"][0], y[bright].mean() - rods["plastic"][1])
        print_row(
            name,
            float(plastic),
            float(off),
            float(image[foam].mean()) if foam.any() else None,
            float(np.sqrt(np.mean((image[air] - 1) ** 2))),
            str(summary["explained"]),
            summary["wall"],
        )
        drawn = panel.pcolormesh(x, y, image, vmin=1, vmax=3.5, rasterized=True)
        for a, b, radius in rods.values():
            panel.add_patch(Circle((a, b), radius, fill=False, color="w", linestyle="--"))
        panel.set(title=name, xlabel="x (mm)", ylabel="y (mm)", aspect="equal")
    figure.colorbar(drawn, ax=figure.axes, label="relative permittivity")
    if pictures:
        figure.savefig(PICTURES / "fresnel.png", dpi=100)


def images(out, pictures):
    print_header("data", "before refining", "ε, σ", "explained", "first picture, s", "s", "GB")
    figure = Figure((11, 8), layout="constrained")
    cases = "tank/chamber-13", "tank/bath-08", "scanner/exam08", "scanner/exam13", "open-space"
    for row, case in zip(figure.subplots(len(cases), 4), cases, strict=True):
        data = REAL_DATA / case
        if case == "open-space":
            summary, result = reconstructed(out / case, data / "scan.h5")
        elif case.startswith("tank"):
            scan, empty = (next(data.glob(f"{name}.s*p")) for name in ("scan", "empty"))
            given = "--empty", empty, "--scanner", data / "scanner.toml"
            summary, result = reconstructed(out / data.name, scan, *given)
        else:
            summary, result = scanner(out / data.name, data.name)
        coarse = [iterate for iterate in result.iterates if iterate.level == 0][-1]
        first = summary["begun"] + result.iterates[1].seconds - result.iterates[0].seconds
        errors = (blurred_errors(iterate, data) for iterate in (coarse, result.final))
        print_row(
            case, *errors, str(summary["explained"]), first, summary["wall"], summary["memory_gb"]
        )
        pairs = beside_truth(result.final, data)[0]
        for column, panel in enumerate(row):
            quantity, found = divmod(column, 2)
            volume, colours = pairs[quantity, 1 - found], ("viridis", "magma")[quantity]
            drawn = panel.imshow(
                volume[len(volume) // 2].T,
                colours,
                vmin=0,
                vmax=(60, 1.5)[quantity],
                origin="lower",
            )
            title = f"{data.name}: {('true', 'found')[found]} {('ε', 'σ, S/m')[quantity]}"
            panel.set(title=title, xticks=[], yticks=[])
            if found:
                figure.colorbar(drawn, shrink=0.7)
    if pictures:
        figure.savefig(PICTURES / "outside.png", dpi=100)


def printed(out, pictures):
    print_header("data", "ε, σ", "explained", "s", "GB")
    for case in "tank/bath-08", "printed/vivaldi-13", "printed/monopole-08":
        data = REAL_DATA / case
        given = "--empty", data / "empty.s32p", "--scanner", data / "scanner.toml"
        summary, result = reconstructed(out / data.name, data / "scan.s32p", *given)
        errors, explained = blurred_errors(result.final, data), str(summary["explained"])
        print_row(case, errors, explained, summary["wall"], summary["memory_gb"])


def second(out, pictures):
    print_header("chamber", "ε, σ", "explained", "s")
    data, first = REAL_DATA / "tank/chamber-13", out / "chamber-13"
    given = "--empty", data / "empty.s40p", "--scanner", data / "scanner.toml"
    for name, folder, options in (
        ("scan", first, ()),
        ("later", out / "later", ("--set", f"start_image={first}")),
    ):
        scan = data / f"{name}.s40p"
        summary, result = reconstructed(folder, scan, *given, *options, cache=first)
        errors = blurred_errors(result.final, data)
        print_row(name, errors, str(summary["explained"]), summary["wall"])


def adaptivity(out, pictures):
    """A uniform mesh is credited with its best iterate within the adaptive run's time."""
    print_header("scan", "s", "adaptive", *(f"{step} mm" for step in UNIFORM_STEPS_MM))
    for exam in ("exam08", "exam13"):
        data, final = REAL_DATA / "scanner" / exam, scanner(out / exam, exam)[1].final
        files = {"empty": data / "empty.s40p", "antennas": data / "antennas.csv"}
        given, settings = mw.open_measurements(data / "scan.s40p", **files)
        rivals = []
        for step in UNIFORM_STEPS_MM:
            uniform, in_time = settings.changed(algorithm=3, sampling_mm=step), []
            for iterate in mw.reconstruct(planned(given.scan, uniform), uniform):
                if iterate.seconds > final.seconds:
                    break
                in_time.append(iterate)
            rivals.append(float(min(error_pair(iterate, data)[0] for iterate in in_time)))
        print_row(exam, final.seconds, float(error_pair(final, data)[0]), *rivals)


def faults(out, pictures):
    """On the first mesh alone, and with short stages."""
    data = REAL_DATA / "scanner" / "exam08"
    antennas = mw.load_scan(data / "scan.s40p", antennas=data / "antennas.csv").antennas
    moves = np.random.default_rng(0).standard_normal((len(antennas), 3))
    moves *= 2 / np.linalg.norm(moves, axis=1, keepdims=True)
    out.mkdir(parents=True, exist_ok=True)
    misplaced = replace(antennas, positions_mm=antennas.positions_mm + moves)
    mw.write_antennas(out / "misplaced.csv", misplaced, overwrite=True)
    cases = {
        "no fault": ((), {}),
        "liquid 10 % high": ((), {"liquid": (11, 0.165)}),
        "liquid 10 % low": ((), {"liquid": (9, 0.135)}),
        "each antenna 2 mm off": ((), {"antennas": out / "misplaced.csv"}),
        "every other port off": ((f"ports_off={list(range(2, 41, 2))}",), {}),
    }
    print_header("exam08 with", "ε, σ", "explained", "warnings")
    for number, (name, (settings, changes)) in enumerate(cases.items()):
        summary, result = scanner(out / f"fault{number}", "exam08", *QUICK, *settings, **changes)
        errors = blurred_errors(result.final, data)
        print_row(name, errors, str(summary["explained"]), len(summary["warnings"]))


def optimisers(out, pictures):
    """Both on the first mesh. L-BFGS-B gets more solves than Gauss-Newton takes."""
    data = REAL_DATA / "scanner" / "exam08"
    rival = "optimiser=lbfgsb", "iterations=7", "stagnation=0", "refinements=0"
    print_header("optimiser", "iterations", "ε, σ", "s")
    for name, (_, result) in {
        "Gauss-Newton": scanner(out / "exam08", "exam08"),
        "L-BFGS-B": scanner(out / "lbfgsb", "exam08", *rival),
    }.items():
        coarse = [iterate for iterate in result.iterates if iterate.level == 0]
        steps = sum(iterate.iteration > 0 for iterate in coarse)
        print_row(name, steps, blurred_errors(coarse[-1], data), coarse[-1].seconds)


def forward(out, pictures):
    """The true breast in our solver, against the calibrated scan. No inversion takes part."""
    data = REAL_DATA / "scanner" / "exam08"
    files = {"empty": data / "empty.s40p", "antennas": data / "antennas.csv"}
    given, settings = mw.open_measurements(data / "scan.s40p", **files)
    truth = [nibabel.load(data / f"true_{name}.nii.gz") for name in QUANTITIES]
    given = planned(given.scan, settings, VoxelGrid(truth[0].shape, truth[0].affine))
    medium = Medium(given.scene, *(image.get_fdata(dtype=np.float32) for image in truth))
    simulation = mw.Simulation(given, settings)
    for name in ("4 mm", "skin and gland at 2 mm"):
        mesh, model = simulation.mesh, held_model(simulation, medium)
        spectra = simulation.stage.fit(model).spectra
        if not mesh.depth:
            print_header("mesh", *(f"{frequency:g} GHz" for frequency in spectra.frequencies_ghz))
        wrong = np.linalg.norm(spectra.predicted - spectra.measured, axis=1)
        print_row(name, *(wrong / np.linalg.norm(spectra.measured, axis=1)).round(2).tolist())
        simulation = simulation.refined(mesh.refined(np.abs(model[0] - 1) > 0.6), model)


if __name__ == "__main__":
    everything = fresnel, images, printed, second, adaptivity, faults, optimisers, forward
    parts = {part.__name__: part for part in everything}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; all by default")
    parser.add_argument("--out", type=Path, default=Path("out/outside"))
    parser.add_argument("--pictures", action="store_true")
    arguments = parser.parse_args()
    for name in arguments.parts or parts:
        parts[name](arguments.out, arguments.pictures)
