# @package _global_
# DL-PICCS at 512², 82 to 123 views and 1e5 to 1.5e6 photons, for two hours.
defaults:
  - override /acquisition: few_view_range
  - override /method: dl_piccs

slices: 2
data: {variety: 0.2, lesions: 10}
training: {learning_rate: 2e-3, weight_decay: 0.02, batch_size: 8, patch_size: 80, reuse: 16, passes: 4,
           validation_images: 8}
trainer: {max_time: "00:02:00:00", check_val_every_n_epoch: 4}
