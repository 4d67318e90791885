# @package _global_
# Wider networks on deeper scans of 384². Needs a GPU, and 270 MB of disk for each example that is kept.
defaults:
  - override /acquisition: cone_range
  - override /method: vsr

out: runs/vsr_gpu
slices: 1
acquisition: {scanner: {rows: 44, bins: 560}, grid: {shape: [32, 384, 384]}}
method: {prior: {width: 64, blocks: 2}, rfcan: {width: 64, groups: 4, blocks: 4}}
data: {generated: 0.25}
training: {learning_rate: 1e-3, batch_size: 8, patch_size: 72, reuse: 8, passes: 2, validation_images: 8}
trainer: {max_steps: 200000}
