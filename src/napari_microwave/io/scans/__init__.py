"""Measurements on disk, one module a format."""
