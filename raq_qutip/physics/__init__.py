"""From a tree of levels and fields to the light that leaves a vapour cell. All values are in SI units."""
