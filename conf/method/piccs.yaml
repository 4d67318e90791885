# TV with a prior image. Needs prior. Options: alpha, strength, iterations, series, spacing, metal.
name: piccs
