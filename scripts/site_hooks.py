"""Hooks for MkDocs. They copy the files outside docs/ that the manual links to into its site."""

from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parents[1]
LINKED = "examples/*.py", "examples/*.toml", "sample_data/*.toml"


def on_files(files, config):
    for path in (path for pattern in LINKED for path in ROOT.glob(pattern)):
        files.append(File.generated(config, path.relative_to(ROOT).as_posix(), abs_src_path=path))
    return files


def on_page_markdown(markdown, **_):
    """Those files lie above the pages in a checkout, and beside them in the site."""
    return markdown.replace("](../", "](")
