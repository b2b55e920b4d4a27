#!/usr/bin/env bash
#SBATCH --job-name=frugal-reference
#SBATCH --cpus-per-task=4
#SBATCH --mem=4G
#SBATCH --time=00:30:00
set -euo pipefail
source "$SCRIPTS/status.sh"
recorded fit-reference \
    frugal fit-reference "$OUT/preprocessed" --group "$CONTROL" ${REFERENCE_OPTIONS:-} -o "$OUT/model"
