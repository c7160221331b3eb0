"""From measurements to images. Nothing here but `scores` ever sees the true ε."""
