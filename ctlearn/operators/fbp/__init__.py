"""Filtered back-projection: the layer, its filters and weights, and a plan for each kind of geometry."""
