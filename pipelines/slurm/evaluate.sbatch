#!/usr/bin/env bash
#SBATCH --job-name=frugal-evaluate
#SBATCH --cpus-per-task=4
#SBATCH --mem=4G
#SBATCH --time=02:00:00
set -euo pipefail
source "$SCRIPTS/status.sh"
recorded evaluate frugal evaluate "$OUT/preprocessed" --control "$CONTROL" \
    ${REFERENCE_OPTIONS:-} ${EVALUATE_OPTIONS:-} -o "$OUT/groups"
