defaults: [tiny, _self_]
views: null
truncation: [0, 0.5, 0.7]
