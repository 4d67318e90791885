# Score methods on simulated scans of held-out patients, or on measured scans. It leaves out/metrics.json and out/report.html.
#
#   ctlearn-evaluate data.root=data/ methods=[fbp,tv,runs/unet/model.ckpt]
#   ctlearn-evaluate data.root=data/ 'methods=[fbp,{name:fbp,filter:hann}]' 'cases=[{views:82},{views:123}]'
#   ctlearn-evaluate -m data.scans=scan.h5 methods=[tv] method.strength=0.5,1,2
#
# Without acquisition=, scans are those that the first checkpoint was trained for, or else few_view.
defaults:
  - command
  - sweeping
  - data: default
  - acquisition: null
  - _self_

methods: [fbp]            # names, checkpoints, or {name: …, option: …}
method: {}                # options for each of them that has such: -m method.strength=0.5,1,2 sweeps one
cases: []                 # several acquisitions: presets by name, or changes such as {photons: 1e5}
split: test               # or val, train, all
include_trained: false    # also score patients that a compared checkpoint trained on
reference: truth          # or fbp: of the scanner's whole, noise-free scan
stages: false             # also score the images on the way to each result
lesions: null             # true, or {diameters: [4,8,12], contrasts: [-30,60]} in mm and HU: the lesion test
nps: false                # the noise power spectrum in uniform regions, beside that of FBP of all the views
slices: null              # at most this many of each patient
seed: 0                   # of the noise
device: auto
out: runs/evaluation
overwrite: false
