# Wiener deconvolution of the projections, then FBP. Options: focal_spot, detector_blur, strength, filter.
name: wiener
