# @package _global_
# One model for any scanner, on random scanners and objects, for five hours.
defaults:
  - override /method: universal

slices: 1
data: {generated: 0.35}
# The replay buffer holds the steps of that many images.
training: {learning_rate: 1.5e-3, weight_decay: 0.02, batch_size: 12, patch_size: 64, images: 96,
           validation_images: 12, random_scanners: true}
trainer: {max_epochs: null, max_time: "00:05:00:00", gradient_clip_val: 1}
