# Filtered back-projection, FDK or helical FBP. Options: filter, plain.
name: fbp
