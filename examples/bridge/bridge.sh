#!/bin/sh
# Run two of the examples on this machine, and offer them on a gateway: a SlimFaas, or another slimfn.
#
#   slimfn serve &                # stands in for the gateway
#   examples/bridge/bridge.sh     # or give its URL, with its token in SLIMFN_WORKER_TOKEN
#   curl 'http://127.0.0.1:8080/function/hello?name=Ada'
#
# To offer an Fn image instead, replace the folders with: --image NAME=IMAGE
examples=$(dirname "$0")/..
exec slimfn bridge "${1:-ws://127.0.0.1:5003/ws}" "$examples/hello" "$examples/streaming" --capacity 4
