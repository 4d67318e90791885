# Scan a CT volume, and store the scan with all that is needed to reconstruct it.
#
#   ctlearn-simulate input=data/patient/ acquisition=few_view output=scan.h5
#   ctlearn-simulate input=ct.nii.gz acquisition.views=82 acquisition.photons=1e5 output=scan.h5
defaults:
  - command
  - acquisition: few_view
  - _self_

input: ???        # a DICOM folder or file, or a NIfTI, NumPy or TIFF volume
output: ???       # the scan file, ending in .h5
series: null      # which one, where a folder holds several
spacing: null     # [z,y,x] in mm, for a file that records none
seed: 0           # of the noise
identity: false   # true keeps the patient's name, ID and dates in the scan file, for DICOM results
overwrite: false
