# @package _global_
# The recipe of ctlearn/weights/vsr.ckpt.
defaults:
  - /experiment/vsr
  - override /data: starter
  - _self_

out: runs/starter/vsr
training: {validation_images: 4}
trainer: {max_steps: 22000, max_time: null, precision: bf16-mixed}
