# Learned. ItNet: one U-Net between data-consistency steps, trained end to end. It has no starter weights.
name: itnet
