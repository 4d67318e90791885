# A fine volume of interest. Needs prior. Options: voi, transform, landmarks, surface, refine, solver, bias.
name: voi
