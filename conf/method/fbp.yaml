# Filtered back-projection, FDK or helical FBP. Options: filter.
name: fbp
