# One learned method for any scanner, dose and material. Start here.
name: universal
