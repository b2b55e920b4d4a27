#!/usr/bin/env bash
#SBATCH --job-name=frugal-preprocess
#SBATCH --cpus-per-task=1
#SBATCH --mem=4G
#SBATCH --time=00:30:00
set -euo pipefail
source "$SCRIPTS/status.sh"
subject=$(subject_of_task)
recorded "preprocess-$subject" \
    frugal preprocess "$BIDS" --participant-label "$subject" ${PREPROCESS_OPTIONS:-} -o "$OUT/preprocessed"
