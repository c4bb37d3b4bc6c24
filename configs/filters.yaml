# Learns the filters of a convex regulariser. Train on your images with --data.train_dir.
seed_everything: 0
model:
  class_path: Filters
  init_args:
    side: 7
    iterations: 20
data:
  class_path: Photographs
  init_args:
    hold_out_every: 50
    sigma: 25
    zoom: 1.6
    crop: 48
    batch_size: 4
    steps_per_epoch: 1000
trainer:
  default_root_dir: runs/filters
  max_steps: 7000
