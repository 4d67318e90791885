# Five energy bins at 120 kV, two of which begin at the K edges of iodine and gadolinium, and a spot of each.
defaults: [full, _self_]
photons: 1e6
spectral: {kvp: 120, detector: counting, thresholds: [20, 33, 50, 65, 85]}
inserts:
  - {material: I, concentration: 10, diameter: 20, center: [0, -30]}
  - {material: Gd, concentration: 6, diameter: 20, center: [0, 30]}
