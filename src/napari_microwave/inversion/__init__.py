"""From measurements to images. Nothing here ever sees the true ε."""
