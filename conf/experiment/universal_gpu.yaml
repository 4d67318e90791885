# @package _global_
# A wider universal on larger patches. Needs a GPU with 16 GB.
defaults:
  - universal
  - override /trainer: gpu

out: runs/universal_gpu
method: {network: {width: 64, widest: 256, levels: 4, blocks: 2}}
training: {learning_rate: 1e-3, batch_size: 16, patch_size: 128, images: 192, validation_images: 48}
trainer: {max_time: null, max_steps: 200000}
