"""Checks before a run; the verdict, scores and changes after it."""
