# @package _global_
# Adapt universal, or train another method, on data.scans alone, for ten minutes.
defaults:
  - override /acquisition: null
  - override /method: universal

out: runs/self_supervised
slices: 2
data:
  scans: ???
  slices: 64
training: {init: auto, learning_rate: 1.5e-3, init_rate: 0.2, batch_size: 12, patch_size: 64, images: 2,
           validation_images: 6}
trainer: {max_time: "00:00:10:00", val_check_interval: 200, check_val_every_n_epoch: null,
          gradient_clip_val: 1}
