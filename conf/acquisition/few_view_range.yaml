# The span of the DL-PICCS paper's scans: 82 to 123 views at 1e5 to 1.5e6 photons, drawn afresh in training.
defaults: [few_view, _self_]
views: [82, 123, 123]
photons: [1e5, 5e5, 1.5e6]
