# Learned. A network sharpens the projections, then FBP. Options: focal_spot, detector_blur, strength, filter.
name: deblur
