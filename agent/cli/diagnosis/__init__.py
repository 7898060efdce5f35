"""The checks behind `slimfn check` and `slimfn doctor`."""
