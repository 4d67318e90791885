# Learned. A projection network that denoises and extrapolates, FBP, and an image network.
name: dual_net
