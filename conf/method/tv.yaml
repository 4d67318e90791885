name: tv
# Options: strength, iterations, bounds, support.
