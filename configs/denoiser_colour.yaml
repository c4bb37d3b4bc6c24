# The net behind tvlayers.nets.pretrained(channels=3). The manual names its training images.
seed_everything: 0
model:
  class_path: Denoising
  init_args:
    channels: 3
    start_from: grey
    learning_rate: 0.007
    weight_decay: 0.025
    settling: 5
data:
  class_path: Photographs
  init_args:
    channels: 3
    hold_out_every: 50
    sigma_range: [5, 55]
    sigma: 25
    uneven: 0.2
    zoom: 1.6
    crop: 48
    batch_size: 5
    steps_per_epoch: 1000
trainer:
  default_root_dir: runs/denoiser_colour
  max_steps: 6000
