# @package _global_
# The recipe of ctlearn/weights/deblur.ckpt.
defaults:
  - /experiment/deblur
  - override /data: starter
  - _self_

out: runs/starter/deblur
trainer: {max_steps: 20000, max_time: null, precision: bf16-mixed}
