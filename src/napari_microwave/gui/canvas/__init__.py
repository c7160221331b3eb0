"""Puts the picture of the state into the viewer. It works on a bare `ViewerModel` too."""
