summary: Quantitative microwave breast imaging, with an adaptive FE/FD Maxwell solver
visibility: public
labels:
  ontology: EDAM-BIOIMAGING:alpha06
  terms:
    - 3D image
    - Image reconstruction
    - Image visualisation
