# Name the versions, the device and the backends, compare every operator and starter model with the CPU, and time them.
# Paste the output into a bug report. It takes a minute or two, and longer the first time, when kernels compile.
#
#   ctlearn-check
#   ctlearn-check device=cuda:1
defaults:
  - command
  - _self_

device: auto   # cpu, cuda, cuda:1, mps; auto is a GPU where there is one
