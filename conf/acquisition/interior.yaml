# The Dual-Net paper's scans at half the resolution: 256², 360 views, 720 bins.
defaults: [interior_paper, _self_]
scanner: {views: 360, bins: 720, bin_size: 2}
grid: {shape: [256, 256], spacing: 2}
