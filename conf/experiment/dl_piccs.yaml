# @package _global_
# DL-PICCS at 512², 82 to 123 views and 1e5 to 1.5e6 photons, for an hour and a half.
defaults:
  - override /acquisition: few_view_range
  - override /method: dl_piccs

slices: 2
training: {validation_images: 8}
trainer: {max_epochs: null, max_time: "00:01:30:00"}
