# @package _global_
# The recipe of ctlearn/weights/dl_piccs.ckpt.
defaults:
  - /experiment/dl_piccs
  - override /data: starter
  - _self_

out: runs/starter/dl_piccs
training: {shares: [35, 144, 1]}  # u2 starts as a copy of u1, and an unrolled step takes a whole image
trainer: {max_steps: 18000, max_time: null, precision: bf16-mixed}
