# The patients of the starter weights, in the folder that CTLEARN_TEST_DATA names.
defaults: [default, _self_]
root: ${oc.env:CTLEARN_TEST_DATA}/patients
more:
  - ${oc.env:CTLEARN_TEST_DATA}/more_patients
  - ${oc.env:CTLEARN_TEST_DATA}/varied_patients
exclude: [LIDC-IDRI-0314, STS_*]  # a test patient for 3D methods, and small boxes that cut through tissue
# Two abdomens, which hold most of the slices, and the default split's own, so that none of those is trained on.
val: [HCC_006, KiTS-00072, RIDER-0117, TCGA-17-Z021, TCGA-34-5236, TCGA-50-6592, TCGA-51-4079, TCGA-92-7340, TCGA-92-8063]
