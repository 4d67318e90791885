# Every other view of cone, at the same dose for each view.
defaults: [cone, _self_]
views: 180
