# @package _global_
# W-Net on the scans of dual_net, for the same time.
defaults:
  - override /acquisition: interior
  - override /method: wnet

slices: 2
data: {variety: 0.25}
training: {learning_rate: 2e-3, weight_decay: 0.02, batch_size: 1, images: 32, reuse: 96}
trainer: {max_time: "00:02:00:00", check_val_every_n_epoch: 3, gradient_clip_val: 100}
