# A CNN and a Refiner enlarge a depth map eightfold, with the help of a photograph.
# For your scenes: --data.train_dir PHOTOGRAPHS --data.train_targets DEPTH_MAPS
seed_everything: 0
model:
  class_path: Depth
  init_args:
    head: refiner  # the controls: corrector, or null
    learning_rate: 0.002
data:
  class_path: DepthMaps
  init_args:
    known: 1.0
    scale: 8
    crop: 64
    batch_size: 4
    steps_per_epoch: 200
trainer:
  default_root_dir: runs/upsampling
  max_steps: 400
  gradient_clip_val: 1.0
