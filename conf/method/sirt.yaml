# SIRT with ordered subsets. Options: iterations, subsets, tolerance, nonnegative, bounds, support, metal.
name: sirt
