"""The napari plugin.

The window has one evented `State` (state.py). The `Controller` (controller.py) holds the actions
that change it, and does the slow ones in threads (tasks.py, runs.py). The canvas (canvas/) and the
dock (dock/) only listen to it. What the canvas shows is a picture (pictures/), which describes
panels without touching a layer or a widget.
"""
