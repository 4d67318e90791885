# @package _global_
# The self-supervised baseline, on data.scans alone, for ten minutes.
defaults:
  - self_supervised
  - override /method: noise2inverse

out: runs/noise2inverse
trainer: {val_check_interval: 500, gradient_clip_val: null}
