# Total-variation regularisation. Options: strength, iterations, bounds, support, metal.
name: tv
