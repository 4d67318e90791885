# @package _global_
# ItNet at 128² and 30 views, in nine minutes of one core at most.
defaults:
  - override /acquisition: sparse_128
  - override /method: itnet

slices: 2
training: {learning_rate: 2e-3, batch_size: 1, validation_images: 4}
trainer: {max_steps: 250, max_time: "00:00:09:00", gradient_clip_val: 100}
