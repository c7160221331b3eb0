"""Phantoms on disk, one module a format. `loading` opens them all."""
