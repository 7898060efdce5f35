"""`slimfn bridge`: functions that run here, registered as workers of a gateway elsewhere."""
