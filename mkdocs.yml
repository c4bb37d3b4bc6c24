site_name: tvlayers
site_description: Total-variation models as fast, differentiable PyTorch layers
theme:
  name: material
  font: false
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
  - Start: index.md
  - Choosing a model: models.md
  - Your own regulariser: own-regulariser.md
  - Reconstruction: reconstruction.md
  - Accuracy and stopping: accuracy.md
  - Gradients: gradients.md
  - Working with PyTorch: pytorch.md
  - GPUs: gpu.md
  - Automatic weights: automatic-weights.md
  - Pretrained denoisers: pretrained.md
  - Training: training.md
  - Inside a net: inside-a-net.md
  - Depth, segmentation and flow: depth-segmentation-flow.md
  - torchvision and deepinv: ecosystem.md
  - Moving over: moving-over.md
  - The command line: command-line.md
  - Large volumes: large-volumes.md
  - Speed: speed.md
  - Published results: published.md
  - Architecture: architecture.md
  - API reference: reference.md
  - Bibliography: bibliography.md
