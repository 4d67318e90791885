# @package _global_
# Adapt universal to generated discs and arcs of 30° to 90°, as in the Helsinki challenge, for twenty minutes.
defaults:
  - override /acquisition: helsinki
  - override /method: universal

out: runs/helsinki
slices: 1
data:
  objects: {_target_: ctlearn.data.discs.Discs}
training: {init: universal, learning_rate: 1e-3, batch_size: 12, patch_size: 64, images: 48, augment: false,
           validation_images: 8}
trainer: {max_time: "00:00:20:00", gradient_clip_val: 1}
