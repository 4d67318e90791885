# Learned. W-Net as published: FBP, then two plain U-Nets.
name: wnet
width: 32
levels: 5
widest: null
norm: batch
