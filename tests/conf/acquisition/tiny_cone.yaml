scanner: {type: cone, views: 32, rows: 12, bins: 40, row_size: 16, bin_size: 16, source_to_center: 900, source_to_detector: 1350}
grid: {shape: [6, 24, 24], spacing: 11}
views: 16
photons: 1e5
