# A folder of patients, or generated phantoms.
root: null       # one folder or NIfTI file per patient; without it, phantoms are generated
series: null     # only series with this text in their description or path; by default, the full-dose ones
pairs: false     # scan each slice's real low-dose pair in its place; use it with acquisition=full
train: null      # a list of patients; a part that is not listed is drawn from the others
val: null        # drawn: 10 %
test: null       # drawn: 15 %
split: null      # or a file of these lists: a run's split.json, or a CSV of patient and part
seed: null       # of the drawn parts; by default, the split of the starter weights
cache: null      # where decoded images are kept; by default, ~/.cache/ctlearn
phantoms: 40     # how many, when there is no root
generated: 0     # beside a root, the share of phantoms among the training images
more: null       # a further folder of patients, all for training, which leaves the split of root as it is
exclude: null    # a list of patients to leave out altogether
