# Learned. A U-Net, PICCS with its output as the prior, and a lighter U-Net.
name: dl_piccs
