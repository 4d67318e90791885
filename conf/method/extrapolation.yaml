# FBP of a truncated scan, after extrapolating its projections. Options: reach, filter.
name: extrapolation
