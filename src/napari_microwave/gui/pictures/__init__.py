"""What the canvas can show, described as panels. Nothing here touches a layer or a widget."""
