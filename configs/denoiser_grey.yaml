# The net behind tvlayers.nets.pretrained(channels=1). The manual names its training images.
seed_everything: 0
model:
  class_path: Denoising
  init_args:
    channels: 1
    learning_rate: 0.009
    weight_decay: 0.025
data:
  class_path: Photographs
  init_args:
    hold_out_every: 50
    sigma_range: [5, 55]
    sigma: 25
    uneven: 0.2
    zoom: 1.6
    crop: 64
    batch_size: 5
    steps_per_epoch: 2000
trainer:
  default_root_dir: runs/denoiser_grey
  max_steps: 36000
