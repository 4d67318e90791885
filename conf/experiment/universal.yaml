# @package _global_
# One model for any scanner, on random scanners and objects, for thirteen hours.
defaults:
  - override /method: universal

slices: 1
method: {network: {width: 64, widest: 192, levels: 4}}
data: {generated: 0.38}
# A batch has batch_size × patch_size² pixels, from a pool of that many scans in progress.
training: {learning_rate: 8e-4, weight_decay: 0.02, batch_size: 18, patch_size: 64, images: 32,
           validation_images: 60, random_scanners: true}
trainer: {max_epochs: null, max_time: "00:13:00:00", check_val_every_n_epoch: 4}
