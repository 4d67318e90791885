# The Dual-Net paper's scans: up to 83 % of the bins cut, at 1e5 to 1e8 photons. Every slice is made 512 mm wide.
# The paper gives no distances. At these, the detector just covers the image's diagonal.
scanner: {type: fan, views: 720, bins: 1440, bin_size: 1, source_to_center: 800, source_to_detector: 1400}
grid: {shape: [512, 512], spacing: 1}
slice_width: 512
truncation: [0, 0.58, 0.83]
photons: [1e5, 1e5, 1e8]
