"""What the methods share: base classes, the registry, checkpoints, initial estimates and priors."""
