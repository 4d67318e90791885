# A fine volume of interest from a prior. Options: voi, transform, landmarks, surface, refine, solver, deblur.
name: voi
