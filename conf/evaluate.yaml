# Score methods on simulated scans of held-out patients, or on measured scans.
# It leaves report.html, metrics.json, table.tex, table.csv, slices.csv and figure.png in out.
#
#   ctlearn-evaluate data.root=data/ methods=[fbp,tv,runs/unet/model.ckpt]
#   ctlearn-evaluate data.root=data/ 'methods=[fbp,{name:fbp,filter:hann}]' 'cases=[{views:82},{views:123}]'
#   ctlearn-evaluate data.root=data/ 'methods=[fbp,{name:tv,label:TV},runs/sweep]' window=[-160,240]
#   ctlearn-evaluate -m data.scans=scan.h5 methods=[tv] method.strength=0.5,1,2
#
# Without acquisition=, scans are those that the checkpoints were trained for, or else few_view.
defaults:
  - command
  - sweeping
  - data: default
  - acquisition: null
  - _self_

methods: [fbp]            # names, checkpoints, globs, sweeps' folders, or {name: …, label: …, option: …}
method: {}                # options for each of them that has such: -m method.strength=0.5,1,2 sweeps one
cases: []                 # several acquisitions: presets by name, or changes such as {photons: 1e5}
split: test               # or val, train, all
include_trained: false    # also score patients that a compared checkpoint trained on
reference: truth          # or fbp: of the scanner's whole, noise-free scan
baseline: null            # the label that the others are tested against; by default, the best method without weights
window: null              # such as [-160,240]: PSNR, SSIM and RMSE of images that are clipped to these HU
metrics: []               # your own: module.function of an image and its reference in HU, or {_target_: …, label: …}
figure:                   # or false
  patient: null           # by default, the middle one
  image: null             # as slices.csv counts that patient's; by default, the middle one
  window: null            # the HU that are black and white; by default window, or what suits the object
  error: null             # the HU of error that get the full colour; by default, a quarter of that window
  center: null            # the inset's [row,column]; by default, where the reference has the most detail
  zoom: 3
stages: false             # also score the images on the way to each result
lesions: null             # true, or {diameters: [4,8,12], contrasts: [-30,60]} in mm and HU: the lesion test
nps: false                # the noise power spectrum in uniform regions, beside that of FBP of all the views
quality: null             # true, or some of {diameter: 6, contrast: 20, repeats: 8, lesions: 32, patients: 4, phantom: 300,
                          # doses: [0.25,0.5,1,2], full_dose: 1e5, filter: hann}: TTF, NPS, d′ and the dose that matches FBP
slices: null              # at most this many of each patient
seed: 0                   # of the noise
device: auto
out: runs/evaluation
overwrite: false
