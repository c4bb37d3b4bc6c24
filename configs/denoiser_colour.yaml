# The net behind tvlayers.nets.pretrained(channels=3). It was trained with --data.train_dir set to
# the 200 training photographs of BSDS500.
seed_everything: 0
model:
  class_path: Denoising
  init_args:
    channels: 3
    start_from: grey
    learning_rate: 0.008
    weight_decay: 0.03
    settling: 5
data:
  class_path: Photographs
  init_args:
    channels: 3
    hold_out_every: 40
    sigma_range: [5, 50]
    sigma: 25
    crop: 48
    batch_size: 6
    steps_per_epoch: 800
trainer:
  default_root_dir: runs/denoiser_colour
  max_steps: 2400
