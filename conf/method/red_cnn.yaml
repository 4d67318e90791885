# Learned. Image to image: RED-CNN, or any method.network, denoises a CT series or FBP of a scan.
name: red_cnn
