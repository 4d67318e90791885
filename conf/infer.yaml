# Reconstruct a scan, or a folder of scans. docs/formats.md has an example for each format.
#
#   ctlearn-infer input=scan.h5 ckpt=run/model.ckpt output=image.nii.gz
#   ctlearn-infer input=scan.h5 method=tv method.iterations=100 output=dicom_folder
#   ctlearn-infer input=views/ flats=flat.tif geometry=bench.yaml method=fbp output=image.tif
defaults:
  - command
  - method: null
  - acquisition: null
  - _self_

input: ???           # .h5, .nxs, .npy, .npz, .mat, .tif, a scanner's .xtekct, .log or .pca,
                     # a folder of TIFF or DICOM-CT-PD views, or a folder of scans.
                     # An image-to-image model also takes a DICOM series, or a NIfTI, NRRD or MetaImage volume
series: null         # which of several such series: its number, a part of its description, or its UID
output: ???          # .nii.gz, .nrrd, .mha, .npy, .tif, .h5, .zarr, or a folder of slices or of results
ckpt: null           # a trained model, in place of method=. method.OPTION=VALUE works with both
adapt: null          # the minutes for which universal first learns from the scan itself
device: auto         # cpu, cuda, cuda:1, mps; auto is cuda where there is one
units: hu            # or attenuation, in 1/mm
dtype: float32       # or uint16, which spans the volume's range and records the scale
stages: false        # also store the method's intermediate images
report: true         # OUTPUT.html; or false, or a file name
format: null         # tif for a folder of TIFF slices, in place of DICOM. For a folder of scans, the results' ending
                     # (nii.gz by default) or dicom
overwrite: false
memory: null         # GB that the whole process may take; by default, what is free
slab: auto           # the most slices to work on at a time; false keeps the job in memory

# For a file without a geometry, give geometry= or acquisition=. Failing both, a trained model's own is used.
geometry: null       # a YAML file, a scanner's name, or {type:parallel,bin_size:0.1}
angles: null         # a text, CSV or array file
angle_unit: null     # degrees or radians, unless that file says which
dataset: null        # which array, in a file of several
axes: null           # as stored, such as [bin,view] or [view,-row,bin]; a minus reverses an axis
flats: null          # for raw counts: a file, a folder, 'flat_*.tif', an array's name or one number
darks: null          # likewise
scale: null          # a factor for stored line integrals
rotation_axis: null  # auto, or the bin that it falls on, counted from 0
bin_size: null       # mm, on the detector
slice_spacing: null  # mm, in a stack of 2D scans
slices: null         # [first,last] of such a stack
crop: {rows: null, bins: null}  # [first,last] of the stored detector, as in crop.rows=[400,600]
binning: null        # joins so many pixels each way, for a quick preview
z_range: null        # [low,high] in mm, of a DICOM-CT-PD series
photons: null        # per unattenuated ray
water: null          # the attenuation of 0 HU, in 1/mm
spectrum: null       # a table of keV, and of weights for each channel
grid: {shape: null, spacing: null, center: null}  # as in grid.shape=512 grid.spacing=0.7

# Corrections, as in docs/measured-scans.md. Unset, rotation_axis, air, rings, zingers and tilt are auto: they
# act where the scan shows the need. false turns one off.
air: null            # sets the air in each view to 0
rings: null          # removes the stripes of unequal, stuck and erratic pixels
zingers: null        # removes the hits of stray photons
tilt: null           # or the degrees by which the axis leans on the detector
calibrate: null      # true refines a cone or fan beam's geometry
lean: null           # the degrees by which the axis leans toward the source, as in laminography
scatter: null        # auto, or its strength
phase: null          # Paganin's retrieval, as in phase.delta_beta=300 phase.distance=200 phase.kev=25
hardening: null      # auto for an object of one material, or [c1,c2,c3] for c1 y + c2 y² + c3 y³
