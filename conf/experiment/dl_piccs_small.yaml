# @package _global_
# DL-PICCS at half the resolution and half the views, to compare its variants at equal time.
defaults:
  - override /acquisition: few_view
  - override /method: dl_piccs

out: runs/dl_piccs_small
slices: 1
acquisition:
  scanner: {bins: 444, bin_size: 2.0478, views: 492}
  grid: {shape: [256, 256], spacing: 1.5625}
  pixel_size: null
  views: 62
method: {u1: {width: 16}}
training: {batch_size: 8, reuse: 48, validation_images: 8}
trainer: {max_time: "00:00:05:00"}
