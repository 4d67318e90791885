#!/bin/sh
# The Dual-Net paper's truncation and dose tables, on the test patients, and its case of both at once:
#   sh examples/dual_net_study.sh PATIENTS [UNET_CHECKPOINT] [OPTION=VALUE…]
root=$1 unet=
shift
case $1 in "" | *=*) ;; *) unet="$1," && shift ;; esac
cases="{truncation:0.58,photons:1e5}"
for share in 0 0.44 0.58 0.65 0.74 0.79; do cases="$cases,{truncation:$share,photons:null}"; done
for photons in 1e7 1e6 5e5 2.5e5 1e5; do cases="$cases,{truncation:0,photons:$photons}"; done
exec ctlearn-evaluate "data.root=$root" "methods=[fbp_plain,extrapolation,tv,${unet}wnet,dual_net]" \
    acquisition=interior "cases=[$cases]" stages=true slices=1 out=runs/dual_net_study "$@"
