# @package _global_
# The U-Net on 512², 123 views and 5e5 photons. About 40 minutes of one core.
data: {variety: 0.2, lesions: 4}
training: {learning_rate: 2e-3, weight_decay: 0.02, batch_size: 4, patch_size: 112, images: 16, reuse: 112}
trainer: {max_steps: 6000}
