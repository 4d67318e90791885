# A small sparse-view scan: 128² over 400 mm, 30 views, 5e5 photons.
scanner: {preset: ge_lightspeed_vct, bins: 222, bin_size: 4.0956, views: 240}
grid: {shape: [128, 128], spacing: 3.125}
views: 30
photons: 5e5
