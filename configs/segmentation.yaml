# A Refiner takes the coarse logits of a small net to the edges of the image.
# For your scenes: --data.train_dir IMAGES --data.train_targets LABELS --model.classes COUNT
seed_everything: 0
model:
  class_path: Segmentation
  init_args:
    head: refiner  # the controls: corrector, or null
    classes: 5
    learning_rate: 0.006
data:
  class_path: LabelMaps
  init_args:
    crop: 80
    batch_size: 4
    steps_per_epoch: 200
trainer:
  default_root_dir: runs/segmentation
  max_steps: 400
  gradient_clip_val: 1.0
