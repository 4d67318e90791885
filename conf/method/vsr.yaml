# Learned. ADMM with VSR-Net as its prior, then RFCAN for the texture of a full dose. For 3D scans.
name: vsr
