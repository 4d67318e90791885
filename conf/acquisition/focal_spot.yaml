# A 32 mm specimen in rays 0.1 mm apart, through a 0.6 mm focal spot whose blur varies with depth.
scanner: {type: fan, views: 480, bins: 336, bin_size: 0.2, source_to_center: 100, source_to_detector: 200,
          offset: 0.25}
grid: {shape: [320, 320], spacing: 0.1}
slice_width: 32
water: 0.08
photons: 1e5
focal_spot: 0.6
spot_samples: 9
