# Learned. FBP, then the papers' plain U-Net, which sees the image alone.
name: unet
network: {name: plain_unet, width: 64}
