name: sirt
# Options: iterations, subsets, tolerance, nonnegative, bounds, support.
