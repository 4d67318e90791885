# @package _global_
# Image to image, on simulated low-dose scans or with data.pairs=true on real pairs, for five minutes.
defaults:
  - override /acquisition: low_dose
  - override /method: red_cnn

out: runs/denoise
slices: 1
training: {learning_rate: 2e-3, batch_size: 4, patch_size: 32, images: 4, reuse: 100, validation_images: 2}
trainer: {max_time: "00:00:05:00", val_check_interval: 2000, check_val_every_n_epoch: null}
