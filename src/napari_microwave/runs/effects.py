"""Until runs/run.py stops naming it."""

from typing import Any

Effects = Any
