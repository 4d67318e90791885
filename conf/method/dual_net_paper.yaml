# Learned. Dual-Net as published, which extrapolates from zeros.
name: dual_net
width: 32
levels: 5
widest: null
norm: batch
fold: 1
guided: false
