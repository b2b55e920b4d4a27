#!/usr/bin/env bash
#SBATCH --job-name=frugal-permtest
#SBATCH --cpus-per-task=4
#SBATCH --mem=4G
#SBATCH --time=02:00:00
set -euo pipefail
source "$SCRIPTS/status.sh"
if [ "$TEST" = morphometry ]; then
    recorded morphometry frugal permtest "$OUT/preprocessed/cohort_template.tsv" \
        --feature gm --smooth 8 --tfce $MORPHOMETRY -o "$OUT/morphometry"
else
    complete_maps
    recorded symptoms frugal permtest "$OUT/maps/cohort_template.tsv" \
        --feature focal --min-overlap 5 $SYMPTOMS -o "$OUT/symptoms"
fi
