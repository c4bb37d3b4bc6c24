# Learn the weights for deblurring. For inpainting: --data.blur 0 --data.missing 0.5
seed_everything: 0
model:
  class_path: Restoration
  init_args:
    layer: TVTV2
    options:
      lam: 0.005
      mu: 0.005
    learning_rate: 0.2
data:
  class_path: Photographs
  init_args:
    blur: 1.5
    sigma: 5
    crop: 64
    batch_size: 4
    steps_per_epoch: 50
trainer:
  default_root_dir: runs/deblur
  max_steps: 100
