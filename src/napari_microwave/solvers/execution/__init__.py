"""Where the solves run, and what the machine allows."""
