# The whole scan at 120 kV, with two titanium rods of 16 mm put into each slice.
defaults: [full, _self_]
photons: 2e5
spectral: {kvp: 120}
inserts:
  - {material: titanium, diameter: 16, center: [30, -45]}
  - {material: titanium, diameter: 16, center: [30, 45]}
