site_name: napari-microwave
site_dir: out/site
use_directory_urls: false  # so that the pages also open from a disk
strict: true
theme:
  name: readthedocs
  highlightjs: false  # it would be loaded from another site
hooks:
  - scripts/site_hooks.py
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - Tutorials:
      - tutorial.md
      - tutorial-scan.md
      - tutorial-regulariser.md
  - Recipes:
      - scanner.md
      - printed.md
      - window.md
      - uncertainty.md
      - radar.md
      - command-line.md
      - api.md
      - cluster.md
  - Reference:
      - commands.md
      - signatures.md
      - settings.md
      - workbench.md
      - scanner-file.md
      - phantoms.md
      - files.md
  - Background:
      - method.md
      - edge-engine.md
      - results.md
      - performance.md
      - architecture.md
