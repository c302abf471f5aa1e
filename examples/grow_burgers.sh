#!/bin/bash
# Grows a Burgers model from 3 simulations to 12, each round where it expects the largest errors.
# Usage: examples/grow_burgers.sh FOLDER [STEPS [--set SETTING ...]]
set -euo pipefail
out=$1
steps=${2:-500}
problem=(burgers-quick --set "sampling.points=[3]" --set sampling.validation_share=0 "${@:3}")

hpc-ldm generate "${problem[@]}" --out "$out/data"
hpc-ldm train "${problem[@]}" --data "$out/data" --out "$out/0" --set "train.steps=$steps"
for round in 1 2 3; do
    earlier=$out/$((round - 1))
    hpc-ldm suggest "$earlier" --count 3 --out "$out/next.csv"
    hpc-ldm generate "${problem[@]}" --out "$out/data" --params "$out/next.csv" --append
    # The early models only choose simulations, so the last one gets most of the steps.
    hpc-ldm train --from "$earlier" --data "$out/data" --out "$out/$round" \
        --set "train.steps=$((round < 3 ? steps : 7 * steps))"
done
