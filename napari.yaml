name: napari-microwave
display_name: Microwave imaging
contributions: {}
