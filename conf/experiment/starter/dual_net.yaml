# @package _global_
# The recipe of ctlearn/weights/dual_net.ckpt.
defaults:
  - /experiment/dual_net
  - override /data: starter
  - _self_

out: runs/starter/dual_net
training: {shares: [1, 4]}
trainer: {max_steps: 10000, max_time: null, precision: bf16-mixed}
