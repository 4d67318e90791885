# Learned. FBP, then a residual U-Net.
name: unet
