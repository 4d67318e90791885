# @package _global_
# Dual-Net at 256², on the paper's truncations and doses, for an hour.
defaults:
  - override /acquisition: interior
  - override /method: dual_net

slices: 2
training: {learning_rate: 2e-3, batch_size: 1, reuse: 48, validation_images: 8}
trainer: {max_epochs: null, max_time: "00:01:00:00"}
