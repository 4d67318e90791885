# Learned. The self-supervised baseline: a denoiser that is trained on splits of the views.
name: noise2inverse
