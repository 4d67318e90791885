# @package _global_
# Dual-Net as published: 512², its widths, Adam, and 30 epochs of 7 scans of each slice. Needs a GPU.
defaults:
  - override /acquisition: interior_paper
  - override /method: dual_net_paper

out: runs/dual_net_paper
training: {optimizer: adam, learning_rate: 1e-4, schedule: plateau, loss: mse, batch_size: 4, images: 28, reuse: 7}
trainer: {max_epochs: 210, check_val_every_n_epoch: 7}
