# The Helsinki Tomography Challenge's scanner, over arcs of 30° to 90° that start anywhere.
scanner: {type: fan, views: 720, bins: 560, bin_size: 0.2, source_to_center: 410.66, source_to_detector: 553.74}
grid: {shape: [256, 256], spacing: 0.29664}
arc_degrees: [28, 60, 92]
start_degrees: [0, 0, 360]
photons: [1e4, 4e4, 6e4]
noise_blur: [0, 0.3, 0.5]
gain_error: [0, 0.001, 0.003]
