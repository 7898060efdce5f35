"""`slimfn sidecar`: HTTP on one side, and on the other Fn's contract, with a container in the same pod."""
