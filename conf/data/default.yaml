# A folder of patients, generated objects, or measured scans.
root: null       # one folder or NIfTI file per patient; without it, phantoms are generated
series: null     # only series with this text in their description or path; by default, the full-dose ones
pairs: false     # scan each slice's real low-dose pair in its place, with all views and no further noise
train: null      # a list of patients; a part that is not listed is drawn from the others
val: null        # drawn: 10 %
test: null       # drawn: 15 %
split: null      # or a file of these lists: a run's split.json, or a CSV of patient and part
seed: null       # of the drawn parts; by default, the split of the starter weights
cache: null      # where decoded images are kept; by default, ~/.cache/ctlearn
phantoms: 40     # how many, when there is no root
generated: 0     # beside a root, the share of phantoms among the training images
variety: 0       # 0.3 makes training bodies up to 1.3 times as large or small, and varies their shape and bone density
lesions: 0       # the mean number of faint lesions, 3 to 12 mm wide, that are added to a training slice
more: null       # a further folder of patients, or a list of them, all for training. It leaves the split of root as it is
exclude: null    # a list of patients, or of patterns such as STS_*, to leave out altogether
objects: null    # in place of a root: a Dataset of images, or a function of a seed, as {_target_: module.Name}

# Measured scans, in place of a root or beside it. The split's options above then name objects.
scans: null           # a scan, a folder of scans, LoDoPaB-CT or 2DeteCT
references: null      # a folder of images or full scans, named like the scans; without it, views are held out
read: {}              # read_scan's options, as in data.read.rings=true data.read.geometry=bench.yaml
slices: null          # at most this many of each stack, evenly spread
units: auto           # of the references: hu, attenuation (per mm) or per_pixel; auto asks the scan
reference_axes: null  # how they are stored, if not as [z,y,x]: [-y,x] for rows that run the other way
mode: 1               # of 2DeteCT's scans: 1 is the low dose, 2 the reference's, 3 unfiltered
simulated: 0.5        # beside a root, the share of the training batches that is simulated from it
