# @package _global_
# Train on measured data.scans and their data.references, from the starter weights if the method has any.
defaults:
  - override /acquisition: null
  - override /method: universal

out: runs/paired
data:
  references: ???
training: {init: auto, learning_rate: 1.5e-3, init_rate: 0.3, batch_size: 12, patch_size: 64, images: 2,
           validation_images: 8}
trainer: {gradient_clip_val: 1}
