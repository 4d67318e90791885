# @package _global_
# VSR-Net and RFCAN on thin cone-beam scans, for an hour and a half.
defaults:
  - override /acquisition: cone_range
  - override /method: vsr

slices: 1
data: {generated: 0.2}
training: {learning_rate: 2e-3, batch_size: 3, patch_size: 36, reuse: 2, passes: 6, validation_images: 2}
trainer: {max_epochs: null, max_time: "00:01:30:00", check_val_every_n_epoch: 100}
