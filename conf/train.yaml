# Train a method on scans simulated from your volumes, or on measured ones. Run it again with the same out to resume.
# It leaves out/model.ckpt, out/metrics.json and out/report.html.
#
#   ctlearn-train experiment=demo
#   ctlearn-train experiment=unet data.root=data/ out=runs/mine trainer.max_time=00:01:00:00
#   ctlearn-train experiment=self_supervised data.scans=scan.h5
#   ctlearn-train experiment=paired data.scans=scans/ data.references=images/ method=lpd
#
# The options of a group are set as data.root=…, acquisition.views=…, method.width=…, trainer.max_steps=…
defaults:
  - command
  - sweeping
  - acquisition: few_view
  - data: default
  - method: unet
  - trainer: default
  - logger: csv
  - _self_
  - experiment: null
  - sweep: null
  - cluster: null

out: runs/${oc.select:method.name,method}
seed: 0                   # of the weights, the order, the augmentation and the noise
slices: 8                 # at most this many of each test patient go into the report; null for all
compile: false            # true puts the networks that learn through torch.compile
training:
  optimizer: muon         # or adam, which needs about a third of the learning rate; or {_target_: torch.optim.SGD}
  learning_rate: 3e-3
  beta1: 0.9              # the momentum
  weight_decay: 0         # decoupled, as in AdamW
  schedule: cosine        # or a tenth of the rate: step, for the last sixth; plateau, after 5 validations with no gain
  interval: epoch         # or step: how often a schedule that is given by _target_ steps
  loss: l2                # the root of the mean square; or mse, l1, or {_target_: torch.nn.HuberLoss}
  batch_size: 16          # patches or whole scans
  patch_size: 48          # null for whole images
  images: 8               # scanned at a time
  reuse: 24               # batches cut from those scans
  passes: 3               # noise draws kept of each image, where a network's input needs a solver
  augment: true           # flip, turn and shift each image before it is scanned
  validation_images: 16
  monitor: val/loss       # the logged metric that chooses the best weights and ranks a sweep, such as val/psnr
  mode: auto              # whether it is best at its min or its max; auto is max for PSNR and SSIM
  workers: auto           # processes that read the images; auto is up to 8 beside a GPU on Linux, else none
  shares: null            # of the steps and the time, one for each phase; by default the method's
  only: null              # train just these phases, such as [rfcan]
  init: null              # start from these weights: a checkpoint, or the method's name for its starter weights;
                          # auto takes those if there are any that fit
  init_rate: 1            # the factor on the learning rate, where the run starts from such weights
  held_out: 0.2           # without references: the share of a scan's views that each step must predict
  random_scanners: false  # universal only: draw a scanner for each scan, whatever the acquisition
