# The settings of configs/resnet.yaml in release 0.2.
seed_everything: 0
model:
  class_path: Classification
  init_args:
    tv_after: [relu, layer1]
    lam: 0.1
    iterations: 10
    learning_rate: 0.001
data:
  class_path: Digits
  init_args:
    test_sigmas: [25, 50, 100]
    batch_size: 32
    steps_per_epoch: 50
trainer:
  default_root_dir: runs/resnet
  max_steps: 100
