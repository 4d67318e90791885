# Learned. FBP, then two U-Nets.
name: wnet
