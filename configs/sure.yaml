# Learn weight maps from one noisy copy of each image, with no clean image in the loss.
# For files that are noisy already: --data.train_dir FOLDER --data.noise given --data.sigma SIGMA
seed_everything: 0
model:
  class_path: Restoration
  init_args:
    layer: TVTV2
    options:
      iterations: 40
    maps:
      width: 16
      blocks: 2
    loss: sure
    learning_rate: 0.003
data:
  class_path: Photographs
  init_args:
    sigma: 25
    noise: once
    crop: 48
    batch_size: 4
    steps_per_epoch: 500
trainer:
  default_root_dir: runs/sure
  max_steps: 1000
  gradient_clip_val: 0.002
