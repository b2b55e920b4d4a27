#!/usr/bin/env bash
#SBATCH --job-name=frugal-detect
#SBATCH --cpus-per-task=1
#SBATCH --mem=2G
#SBATCH --time=00:15:00
set -euo pipefail
source "$SCRIPTS/status.sh"
subject=$(subject_of_task)
# A subject with one failed session may still have others in the cohort.
if ! grep -qF "$subject/" "$OUT/preprocessed/cohort.tsv"; then
    echo "$subject was not preprocessed, and is left out."
    exit 0
fi
recorded "detect-$subject" frugal detect "$OUT/model" "$OUT/preprocessed" \
    --participant-label "$subject" ${DETECT_OPTIONS:-} -o "$OUT/maps"
