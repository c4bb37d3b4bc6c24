# The second part of the grey net's training. After the first its score relies on stopping early.
# It ran in two processes: --trainer.accelerator cpu --trainer.devices 2 --trainer.strategy ddp
seed_everything: 1
model:
  class_path: Denoising
  init_args:
    channels: 1
    start_from: grey
    learning_rate: 0.002
    weight_decay: 0.025
    settling: 5
data:
  class_path: Photographs
  init_args:
    hold_out_every: 50
    sigma_range: [5, 55]
    sigma: 25
    uneven: 0.2
    zoom: 1.6
    crop: 80
    batch_size: 3
    steps_per_epoch: 1500
trainer:
  default_root_dir: runs/denoiser_grey_settling
  max_steps: 4500
