# @package _global_
# The recipe of ctlearn/weights/wnet.ckpt.
defaults:
  - /experiment/wnet
  - override /data: starter
  - _self_

out: runs/starter/wnet
trainer: {max_steps: 15000, max_time: null, precision: bf16-mixed}
