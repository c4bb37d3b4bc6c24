# A CNN and a Refiner complete a depth map from one pixel in 50, and a photograph.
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
    known: 0.02
    scale: 1
    crop: 64
    batch_size: 4
    steps_per_epoch: 200
trainer:
  default_root_dir: runs/completion
  max_steps: 400
  gradient_clip_val: 1.0
