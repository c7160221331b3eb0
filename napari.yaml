name: napari-microwave
display_name: Microwave imaging
visibility: public
categories: [Simulation, Visualization, IO]
contributions:
  commands:
    - id: napari-microwave.workbench
      title: Open the microwave imaging workbench
      python_name: napari_microwave.gui.dock.workbench:Workbench
    - id: napari-microwave.get_reader
      title: Read a phantom, measurements or a result
      python_name: napari_microwave.gui.hooks:get_reader
    - id: napari-microwave.breast
      title: Open sample:breast
      python_name: napari_microwave.gui.hooks:breast
    - id: napari-microwave.fatty
      title: Open sample:fatty
      python_name: napari_microwave.gui.hooks:fatty
    - id: napari-microwave.dense
      title: Open sample:dense
      python_name: napari_microwave.gui.hooks:dense
    - id: napari-microwave.paper_test1
      title: Open sample:paper-test1
      python_name: napari_microwave.gui.hooks:paper_test1
    - id: napari-microwave.paper_test2
      title: Open sample:paper-test2
      python_name: napari_microwave.gui.hooks:paper_test2
    - id: napari-microwave.pelicano_08
      title: Open sample:pelicano-08
      python_name: napari_microwave.gui.hooks:pelicano_08
    - id: napari-microwave.pelicano_13
      title: Open sample:pelicano-13
      python_name: napari_microwave.gui.hooks:pelicano_13
    - id: napari-microwave.scan
      title: Open sample:scan
      python_name: napari_microwave.gui.hooks:scan
    - id: napari-microwave.fresnel
      title: Open sample:fresnel
      python_name: napari_microwave.gui.hooks:fresnel
    - id: napari-microwave.merit
      title: Open sample:merit
      python_name: napari_microwave.gui.hooks:merit
    - id: napari-microwave.write_layer
      title: Save a volume with its affine, a painted phantom, or a mesh
      python_name: napari_microwave.gui.writers:write_layer
  writers:
    - command: napari-microwave.write_layer
      display_name: volume with its affine
      layer_types: [image]
      filename_extensions: [.nii.gz, .nii, .mha, .nrrd]
    - command: napari-microwave.write_layer
      display_name: phantom with its tissues
      layer_types: [labels]
      filename_extensions: [.npz, .nii.gz, .nii, .mha, .nrrd]
    - command: napari-microwave.write_layer
      display_name: mesh
      layer_types: [surface]
      filename_extensions: [.vtu]
  widgets:
    - command: napari-microwave.workbench
      display_name: Workbench
  readers:
    - command: napari-microwave.get_reader
      accepts_directories: true
      filename_patterns: [
        "*.npz", "*.npy", "*.mha", "*.mhd", "*.nii", "*.nii.gz", "*.nrrd", "*.nhdr", "*.mat",
        "*.inp", "*.avs", "*.msh", "*.vtk", "*.vtu", "*.xdmf", "*.xmf", "*.zip", "*.txt",
        "*.vti", "*.tif", "*.tiff", "*.h5", "*.hdf5",
        "*.s?p", "*.s??p", "*.s???p", "*.s????p", "*.y?p", "*.y??p", "*.y???p",
        "*.z?p", "*.z??p", "*.z???p", "*.g2p", "*.h2p", "*.ts", "*.cti", "*.citi", "*.mdf", "*.mdif",
        "*.exp", "*.csv", "*.tsv", "*.dat", "*.out"
      ]
  sample_data:
    - key: breast
      display_name: Synthetic breast with a tumour
      command: napari-microwave.breast
    - key: fatty
      display_name: Synthetic fatty breast
      command: napari-microwave.fatty
    - key: dense
      display_name: Synthetic dense breast
      command: napari-microwave.dense
    - key: paper-test1
      display_name: The paper's phantom, Test 1 (download)
      command: napari-microwave.paper_test1
    - key: paper-test2
      display_name: The paper's phantom, Test 2 (download)
      command: napari-microwave.paper_test2
    - key: pelicano-08
      display_name: Pelicano exam 08 (download)
      command: napari-microwave.pelicano_08
    - key: pelicano-13
      display_name: Pelicano exam 13 (download)
      command: napari-microwave.pelicano_13
    - key: scan
      display_name: Simulated scan of the synthetic breast, by 24 antennas
      command: napari-microwave.scan
    - key: fresnel
      display_name: Measured rods of the Institut Fresnel (download)
      command: napari-microwave.fresnel
    - key: merit
      display_name: Measured breast phantom of MERIT, for radar (download)
      command: napari-microwave.merit
