# Plug-and-play, with any denoiser. Options: denoiser, iterations, sigma, strength.
name: pnp
