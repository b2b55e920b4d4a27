#!/usr/bin/env bash
#SBATCH --job-name=frugal-cohort
#SBATCH --cpus-per-task=1
#SBATCH --mem=4G
#SBATCH --time=01:00:00
# Writes the tables and the report of the finished subjects, which a killed task may have left half done.
set -euo pipefail
source "$SCRIPTS/status.sh"
choose_finished preprocess
[ "${#labels[@]}" -gt 0 ] || { echo "error: No subject was preprocessed." >&2; exit 1; }
options=${PREPROCESS_OPTIONS:-}
recorded cohort frugal preprocess "$BIDS" "${labels[@]}" ${options//--force/} -o "$OUT/preprocessed"
