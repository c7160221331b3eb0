"""The command `training-set`."""

from argparse import Namespace

from napari_microwave.cli.options import chosen_settings, given_keys
from napari_microwave.cli.terminal import Bar, interruptible, say
from napari_microwave.runs.training import training_set
from napari_microwave.settings import Settings


def make(arguments: Namespace) -> None:
    own_array = arguments.antenna_table or "scanner" in given_keys(arguments)
    default = Settings.from_preset("scanner" if own_array else "ring")
    settings = chosen_settings(arguments, default, under_file=True)
    with Bar("Simulating") as bar, interruptible() as cancelled:
        cases = training_set(
            arguments.out, arguments.count, settings, phantoms=arguments.phantoms,
            box_mm=arguments.box_mm, cancelled=cancelled,
            progress=lambda done, count: bar.show(done / count, f"{done} of {count} scans"),
        )  # fmt: skip
    say(f"{arguments.out} holds {len(cases)} scans, each in a folder with its truth.")
