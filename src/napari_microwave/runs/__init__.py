"""A run in a folder, its journal, studies, and the command that repeats it."""
