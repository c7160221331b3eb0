"""Writes docs/settings.md from the settings model."""

from itertools import groupby
from pathlib import Path

from napari_microwave.runs.command_line import as_toml
from napari_microwave.settings import PRESETS, Settings

PAGE = Path(__file__).resolve().parents[1] / "docs" / "settings.md"

INTRODUCTION = """# Settings

One model drives the widget, `--set KEY=VALUE`, settings files and `Settings` in Python. Unknown
keys are refused. [method.md](method.md) explains the scaled units.

| preset | set-up |
|---|---|
| `multiview` | the default: the paper's scaling, known σ, six views, receivers on both faces |
| `paper` | the paper's experiment: one view, the transmitted face, conjugate gradients |
| `tissue` | physical units and measured tissue values, skin included; ε and σ are both unknown |
| `scanner` | 40 dipoles in a bowl of lossy liquid, in open space; Debye tissue; Gauss-Newton |
| `ring` | the same in 2D: one slice in a ring of 24 antennas |

The tables give the value in `multiview`, then the presets that differ.
"""


def values(key):
    shown = {name: as_toml(getattr(Settings.from_preset(name), key)) for name in PRESETS}
    default = shown.pop("multiview")
    others = [f"{name}: `{value}`" for name, value in shown.items() if value != default]
    return "; ".join([f"`{default}`" if default else "unset", *others])


def page():
    fields = Settings.model_json_schema()["properties"]
    lines = [INTRODUCTION]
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


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
