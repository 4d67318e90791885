# Learned. The primal-dual method, unrolled and trained end to end. It has no starter weights.
name: lpd
