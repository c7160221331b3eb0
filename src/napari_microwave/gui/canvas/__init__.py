"""What the viewer shows. All of it works on a `ViewerModel`, without a window."""
