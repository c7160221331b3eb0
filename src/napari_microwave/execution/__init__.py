"""Where the solves run, what the machine allows, and what a run will cost."""
