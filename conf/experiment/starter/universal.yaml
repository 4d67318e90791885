# @package _global_
# The recipe of ctlearn/weights/universal.ckpt. It trains the shipped weights on, unless training.init=null.
defaults:
  - /experiment/universal
  - _self_

out: runs/starter/universal
data:
  root: ${oc.env:CTLEARN_TEST_DATA}/patients
  more:
    - ${oc.env:CTLEARN_TEST_DATA}/more_patients
    - ${oc.env:CTLEARN_TEST_DATA}/varied_patients
    - ${oc.env:CTLEARN_TEST_DATA}/objects
  exclude: [LIDC-IDRI-0314, HCC_006, STS_051, KiTS-00072, STS_050, cement, shell, tooth]
training: {init: universal}
trainer: {precision: bf16-mixed}
