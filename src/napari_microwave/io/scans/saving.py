from napari_microwave.io.scans.native import save_measurements as save_measurements
