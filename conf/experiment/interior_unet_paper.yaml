# @package _global_
# The U-Net of the Dual-Net paper, with the schedule of dual_net_paper. Needs a GPU.
defaults:
  - override /acquisition: interior_paper
  - override /method: unet_paper

out: runs/interior_unet_paper
training: {optimizer: adam, learning_rate: 1e-4, schedule: plateau, loss: mse, batch_size: 4, images: 28, reuse: 7}
trainer: {max_epochs: 210, check_val_every_n_epoch: 7}
