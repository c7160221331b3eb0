"""Measurements on disk. `loading` opens them, and calls the reader of each format."""
