# Every other view of helical, at the same dose for each view.
defaults: [helical, _self_]
views: 720
