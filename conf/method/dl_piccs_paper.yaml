# Learned. DL-PICCS as published, from FBP. The paper's text gives no widths.
name: dl_piccs
start: fbp
unrolled: false
iterations: 25
u1: {width: 64, levels: 4}
u2: {width: 32, levels: 2}
