# Least squares by conjugate gradients. Options: iterations, tolerance.
name: cgls
