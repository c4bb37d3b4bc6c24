site_name: tvlayers
site_description: Total-variation models as fast, differentiable PyTorch layers
theme:
  name: material
  font: false
  features: [navigation.tabs, content.code.copy]
hooks: [examples/mkdocs_hooks.py]
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            members_order: source
nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Gallery:
      - gallery.md
      - gallery/microscope-stack.md
      - gallery/signals.md
      - gallery/guided.md
      - gallery/graph.md
      - published.md
      - gallery/bead.md
      - gallery/sparse-matrix.md
      - gallery/scans.md
      - gallery/wavelets.md
      - gallery/refiner.md
      - Notebooks:
          - notebooks/1-models-and-staircasing.md
          - notebooks/2-cartoon-and-texture.md
          - notebooks/3-deblurring-and-inpainting.md
          - notebooks/4-learning-weights-and-maps.md
          - notebooks/5-a-layer-inside-a-net.md
          - notebooks/6-mri-and-ct.md
          - notebooks/7-depth-segmentation-and-flow.md
  - Guides:
      - models.md
      - automatic-weights.md
      - pretrained.md
      - reconstruction.md
      - command-line.md
      - large-volumes.md
      - accuracy.md
      - inside-a-net.md
      - gradients.md
      - training.md
      - pytorch.md
      - gpu.md
      - moving-over.md
      - own-regulariser.md
  - Reference:
      - options.md
      - api.md
      - files.md
      - speed.md
      - measured-accuracy.md
      - training-results.md
      - architecture.md
      - bibliography.md
      - changelog.md
