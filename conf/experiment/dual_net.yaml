# @package _global_
# Dual-Net at 256², on the paper's truncations and doses, for two hours.
defaults:
  - override /acquisition: interior
  - override /method: dual_net

slices: 2
data: {variety: 0.25}
training: {learning_rate: 2e-3, weight_decay: 0.02, batch_size: 1, images: 32, reuse: 64}
trainer: {max_time: "00:02:00:00", check_val_every_n_epoch: 3, gradient_clip_val: 100}
