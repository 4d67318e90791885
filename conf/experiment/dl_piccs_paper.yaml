# @package _global_
# DL-PICCS as published: from FBP, on whole images, with L1 and Adam, 60 epochs for each network. Needs a GPU.
defaults:
  - override /acquisition: few_view_range
  - override /method: dl_piccs_paper

out: runs/dl_piccs_paper
acquisition: {pixel_size: null}
training: {optimizer: adam, shares: [1, 1], learning_rate: 1e-4, beta1: 0.5, schedule: step, loss: l1, patch_size: null, images: 1, reuse: 1,
           passes: 12, augment: false}
trainer: {max_epochs: 120}
