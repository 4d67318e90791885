# @package _global_
# Projection deblurring on random fan and cone beams, spots and doses, in a short run.
# An acquisition with a focal_spot takes the place of the random ones.
defaults:
  - override /acquisition: full
  - override /method: deblur

slices: 1
acquisition:
  scanner: {views: 246, bins: 222, bin_size: 4.0956}
  grid: {shape: [176, 176], spacing: 2.3}
  pixel_size: null
  photons: 1e5
data: {generated: 0.55}
# That many sinograms are held, and each of their rays is learned from reuse times.
training: {learning_rate: 2e-3, weight_decay: 0.02, batch_size: 8, patch_size: 64, images: 256, reuse: 3,
           validation_images: 32}
trainer: {max_steps: 2100, gradient_clip_val: 1}
