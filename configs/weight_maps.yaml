# A CNN predicts a weight for each pixel. Train on your images with --data.train_dir.
seed_everything: 0
model:
  class_path: Restoration
  init_args:
    layer: TVTV2  # or TGV, or ROF without the mu below
    options:
      lam: 0.05
      mu: 0.02
      iterations: 40
    maps:
      width: 32
      blocks: 3
    learning_rate: 0.002
data:
  class_path: Photographs
  init_args:
    sigma: 25
    crop: 48
    batch_size: 8
    steps_per_epoch: 1000
trainer:
  default_root_dir: runs/weight_maps
  max_steps: 10000
  gradient_clip_val: 0.002
  precision: bf16-mixed  # 32 is faster on hardware without bfloat16 instructions
