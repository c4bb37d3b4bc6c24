# Learn the scalar weights of one model. Choose it with --model.layer and the noise with --data.sigma.
seed_everything: 0
model:
  class_path: Restoration
  init_args:
    layer: TGV  # ROF, TV2, TVTV2, InfConv, TGV, TVStokes or TVHs
    learning_rate: 0.1
data:
  class_path: Photographs
  init_args:
    sigma: 25
    crop: 64
    batch_size: 4
    steps_per_epoch: 50
trainer:
  default_root_dir: runs/scalar_weights
  max_steps: 150
