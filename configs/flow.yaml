# A CNN learns the edge weights of TV-L1 optical flow, through its solves.
# For your pairs: --data.train_dir or --data.test_dir, with two frames and a .flo file per subfolder.
seed_everything: 0
model:
  class_path: Flow
  init_args:
    cnn: weights  # the controls: correction, or null
    learning_rate: 0.002
data:
  class_path: FramePairs
  init_args:
    crop: 56
    batch_size: 4
    steps_per_epoch: 75
trainer:
  default_root_dir: runs/flow
  max_steps: 150
  gradient_clip_val: 0.1
