# @package _global_
# One wider U-Net on the scans of dual_net, for the same time.
defaults:
  - override /acquisition: interior
  - override /method: unet

out: runs/interior_unet
slices: 2
method: {network: {name: plain_unet, width: 24, widest: 72, norm: none}}
data: {variety: 0.25}
training: {learning_rate: 2e-3, batch_size: 1, reuse: 48, validation_images: 8}
trainer: {max_time: "00:02:00:00"}
