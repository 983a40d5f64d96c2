"""The default: several densities, blended by how well they predict held-out rows. Start in steps.py."""

from hpcabc.methods.auto.steps import Auto

ENTRY = Auto
