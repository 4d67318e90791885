# Least squares by conjugate gradients. Options: iterations, tolerance, metal.
name: cgls
