name: extrapolation
# Options: reach, filter.
