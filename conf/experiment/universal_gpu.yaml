# @package _global_
# universal on larger batches, whose scanners each scan up to 32 objects. Needs a GPU with 40 GB.
defaults:
  - universal
  - override /trainer: gpu

out: runs/universal_gpu
training: {learning_rate: 1e-3, batch_size: 96, patch_size: 128, images: 48}
trainer: {max_time: "00:04:00:00"}
