"""Writes the manual's reference from the code: the settings, the commands and the Python names."""

import argparse
import inspect
import re
from itertools import groupby
from pathlib import Path

import napari_microwave as mw
from napari_microwave.cli import parser
from napari_microwave.schema import as_toml
from napari_microwave.settings import Settings
from napari_microwave.settings.presets import PRESETS

DOCS = Path(__file__).resolve().parents[1] / "docs"
NOTICE = "<!-- scripts/make_reference.py writes this page from the code. -->\n\n"

SETTINGS = """# Settings

The window, `--set KEY=VALUE`, settings files and `Settings` in Python all take the same settings.
An unknown key is refused. [The method](method.md#equation-and-units) explains the scaled units.
A preset gives a value to every setting that you do not state.

| preset | set-up |
|---|---|
| `multiview` | the default: the paper's scaling, known σ, six views, receivers on both faces |
| `paper` | the paper's experiment: one view, the transmitted face, conjugate gradients |
| `tissue` | physical units and measured tissue values, skin included; ε and σ are both unknown |
| `scanner` | 40 dipoles in a bowl of lossy liquid, in open space; Debye tissue; Gauss-Newton |
| `ring` | the same in 2D: one slice in a ring of 24 antennas |

The tables give the value in `multiview`, then the presets that differ.
"""

COMMANDS = """# Commands and options

This page lists every command with its options, as `--help` does.
[Working from the command line](command-line.md) shows how to use them.
"""

NAMES = """# Python names

This page lists every public name of `napari_microwave`, with its arguments.
[Working from Python](api.md) shows how to use them, and describes the arrays that they return.
"""

# The package passes these among its own modules. They are not public.
INTERNAL = {"journal", "nodal", "ran_out", "files", "differences", "labels.uwcem_media_numbers"}
# These are described by their fields. Their methods serve the solver.
PARTS = [
    "Antennas",
    "Box",
    "Cylinder",
    "Design",
    "Material",
    "Placement",
    "Position",
    "Scanner",
    "Solid",
    "Sphere",
    "Surface",
    "Wire",
]
BUILT_BY_USERS = ["Run", "Simulation", *PARTS]


def values(key):
    shown = {name: as_toml(getattr(Settings.from_preset(name), key)) for name in PRESETS}
    default = shown.pop("multiview")
    others = [f"{name}: `{value}`" for name, value in shown.items() if value != default]
    return "; ".join([f"`{default}`" if default else "unset", *others])


def settings_page():
    fields = Settings.model_json_schema()["properties"]
    lines = [SETTINGS]
    for group, keys in groupby(fields, lambda key: fields[key]["group"]):
        lines += [
            f"## {group.capitalize()}\n",
            "| key | unit | value | meaning |",
            "|---" * 4 + "|",
        ]
        for key in keys:
            meaning = fields[key]["description"].replace("|", "\\|")
            if choices := fields[key].get("enum"):
                meaning += f" One of {', '.join(f'`{choice}`' for choice in choices)}."
            lines.append(f"| `{key}` | {fields[key]['unit']} | {values(key)} | {meaning} |")
        lines.append("")
    return "\n".join(lines)


def options_table(command):
    rows = ["| argument | meaning |", "|---|---|"]
    for action in command._actions:
        if isinstance(action, argparse._HelpAction | argparse._SubParsersAction):
            continue
        value = action.metavar or (action.choices and "{" + ",".join(action.choices) + "}")
        value = value or ("" if action.nargs == 0 else action.dest.upper())
        values = value if isinstance(value, tuple) else [value]
        if len(values) == 1 and action.nargs:
            values = [value, "..."] if action.nargs == "+" else values * action.nargs
        usage = " ".join([", ".join(action.option_strings), *values]).strip().replace("|", " or ")
        meaning = action.help.replace("%%", "%").replace("|", "\\|")
        rows.append(f"| `{usage}`{' (required)' * action.required} | {meaning} |")
    return "\n".join(rows) + "\n"


def commands_page():
    main = parser()
    (commands,) = (a for a in main._actions if isinstance(a, argparse._SubParsersAction))
    lines = [COMMANDS]
    for name, command in {"napari-microwave": main, **commands.choices}.items():
        lines += [f"## {name}\n", command.description.strip() + "\n", options_table(command)]
    return "\n".join(lines)


def call(name, function):
    """How it is called. Annotations are left out, because most of them name internal types."""
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name not in {"self", *INTERNAL}
    ]
    return name + re.sub(r"<function .*? at 0x\w+>", "...", str(inspect.Signature(parameters)))


def described(thing):
    """Its docstring, without the sentences on what is internal, and with links to other pages."""
    sentences = re.split(r"(?<=\.)(?=\s)", inspect.cleandoc(thing.__doc__ or ""))
    text = "".join(s for s in sentences if not any(f"`{name}`" in s for name in INTERNAL))
    text = re.sub(r"^(\w+(?:, \w+)?): ", r"- `\1`: ", text, flags=re.MULTILINE)
    return re.sub(r"docs/([\w-]+\.md)", r"[\1](\1)", text)


def members(kind):
    for name, member in vars(kind).items():
        if name.startswith("_") or name in INTERNAL:
            continue
        if isinstance(member, property):
            yield name, member
        elif inspect.isroutine(member):
            yield call(name, getattr(kind, name)), getattr(kind, name)


def names_page():
    lines = [NAMES]
    for name in mw.__all__:
        thing = getattr(mw, name)
        lines.append(f"## {name}\n")
        if inspect.isfunction(thing) or name in BUILT_BY_USERS:
            lines.append(f"```text\n{call(f'mw.{name}', thing)}\n```\n")
        lines.append((described(thing) if callable(thing) else "A perfect conductor.") + "\n")
        if inspect.isclass(thing) and name not in PARTS and (found := list(members(thing))):
            rows = (" ".join(f"- `{how}`: {described(what)}".split()) for how, what in found)
            lines += [row.removesuffix(":") for row in rows]
            lines.append("")
    return "\n".join(lines)


PAGES = {"settings.md": settings_page, "commands.md": commands_page, "signatures.md": names_page}

if __name__ == "__main__":
    for file, page in PAGES.items():
        (DOCS / file).write_text(NOTICE + page(), encoding="utf-8")
