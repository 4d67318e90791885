# @package _global_
# DL-PICCS as published: from FBP, on whole images, with L1 and Adam, 60 epochs for each network. Needs a GPU.
defaults:
  - override /acquisition: few_view_range
  - override /method: dl_piccs

out: runs/dl_piccs_paper
acquisition: {pixel_size: null}
# The paper's text gives no widths.
method: {start: fbp, unrolled: false, alpha: 0.71, strength: 1.0, iterations: 25,
         u1: {width: 64, levels: 4}, u2: {width: 32, levels: 2}}
training: {optimizer: adam, shares: [1, 1], learning_rate: 1e-4, beta1: 0.5, schedule: step, loss: l1, patch_size: null, images: 1, reuse: 1,
           passes: 12, augment: false}
trainer: {max_epochs: 120}
