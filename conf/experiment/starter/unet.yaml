# @package _global_
# The recipe of ctlearn/weights/unet.ckpt.
defaults:
  - /experiment/unet
  - override /data: starter
  - _self_

out: runs/starter/unet
trainer: {max_steps: 18000, max_time: null, precision: bf16-mixed}
