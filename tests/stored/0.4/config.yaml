# lightning.pytorch==2.6.6
seed_everything: 0
trainer:
  accelerator: cpu
  strategy: auto
  devices: '1'
  num_nodes: 1
  precision: 32
  logger: null
  callbacks: null
  fast_dev_run: false
  max_epochs: null
  min_epochs: null
  max_steps: 4
  min_steps: null
  max_time: null
  limit_train_batches: null
  limit_val_batches: 0
  limit_test_batches: 1
  limit_predict_batches: null
  overfit_batches: 0.0
  val_check_interval: null
  check_val_every_n_epoch: 1
  num_sanity_val_steps: 0
  log_every_n_steps: 10
  enable_checkpointing: null
  enable_progress_bar: null
  enable_model_summary: null
  accumulate_grad_batches: 1
  gradient_clip_val: 0.002
  gradient_clip_algorithm: null
  deterministic: null
  benchmark: null
  inference_mode: true
  use_distributed_sampler: true
  profiler: null
  detect_anomaly: false
  barebones: false
  plugins: null
  sync_batchnorm: false
  reload_dataloaders_every_n_epochs: 0
  default_root_dir: runs/stored
  enable_autolog_hparams: true
  model_registry: null
model:
  class_path: training_examples.restoration.Restoration
  init_args:
    layer: TVTV2
    options:
      lam: 0.05
      mu: 0.02
      iterations: 40
    maps:
      channels: 1
      width: 2
      blocks: 1
    loss: mse
    learning_rate: 0.002
data:
  class_path: training_examples.restoration.photographs.Photographs
  init_args:
    train_dir: null
    test_dir: null
    hold_out_every: 20
    channels: 1
    sigma: 25.0
    noise: fresh
    blur: 0.0
    missing: 0.0
    crop: 48
    batch_size: 8
    steps_per_epoch: 2
    workers: 0
    sigma_range: null
    uneven: 0.0
    zoom: 1.0
ckpt_path: null
weights_only: null
