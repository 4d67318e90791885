# @package _global_
# A small U-Net on generated phantoms, in under two minutes on 2 cores.
out: runs/demo
slices: 2
method: {width: 32}
training: {batch_size: 8, reuse: 64, validation_images: 4}
trainer: {max_steps: 640, max_time: "00:00:02:00"}
