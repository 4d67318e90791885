# @package _global_
# VSR-Net and RFCAN on thin cone-beam scans, for two hours.
defaults:
  - override /acquisition: cone_range
  - override /method: vsr

slices: 1
data: {generated: 0.1, variety: 0.3, lesions: 2}
training: {learning_rate: 2e-3, weight_decay: 0.02, batch_size: 4, patch_size: 48, reuse: 8, passes: 8,
           validation_images: 2}
trainer: {max_time: "00:02:00:00", check_val_every_n_epoch: 12}
