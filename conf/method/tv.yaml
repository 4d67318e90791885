# Total-variation regularisation. Options: strength, iterations, bounds, support.
name: tv
