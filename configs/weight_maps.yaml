# A CNN predicts a weight for each pixel. Train on your images with --data.train_dir.
seed_everything: 0
model:
  class_path: Restoration
  init_args:
    layer: ROF  # or TVTV2 or TGV
    options:
      norm: anisotropic  # for ROF, this gives one map per axis
      lam: 0.05
      iterations: 20
    maps:
      width: 32
      blocks: 3
    learning_rate: 0.003
data:
  class_path: Photographs
  init_args:
    sigma: 25
    crop: 64
    batch_size: 4
    steps_per_epoch: 2000
trainer:
  default_root_dir: runs/weight_maps
  max_steps: 30000
  gradient_clip_val: 0.002
  precision: bf16-mixed  # 32 is faster on hardware without bfloat16 instructions
