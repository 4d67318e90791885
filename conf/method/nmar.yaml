# Normalised metal artefact reduction, then FBP. Options: threshold, passes, filter, deblur.
name: nmar
