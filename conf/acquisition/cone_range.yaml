# Thin cone-beam scans to train on: 60 to 200 of 400 views, 1e4 to 1e6 photons, voxels of 0.5 to 3 mm.
scanner: {type: cone, views: 400, rows: 24, bins: 240, row_size: 2.4, bin_size: 2.4,
          source_to_center: 1000, source_to_detector: 1500}
grid: {shape: [16, 168, 168], spacing: 1.6}
views: [60, 200, 200]
photons: [1e4, 1e5, 1e6]
voxel_size: [0.5, 1.6, 3]
