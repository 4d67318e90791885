# Learned. One model for any scanner, dose and material. Start here.
name: universal
