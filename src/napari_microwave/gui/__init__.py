"""The napari plugin: `work` computes in threads, `canvas` draws layers, `dock` holds controls."""
