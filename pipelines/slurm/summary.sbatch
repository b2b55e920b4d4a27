#!/usr/bin/env bash
#SBATCH --job-name=frugal-summary
#SBATCH --cpus-per-task=1
#SBATCH --mem=4G
#SBATCH --time=01:00:00
# Runs last, whatever happened: completes the maps' tables, and names every subject and step that failed.
set -euo pipefail
source "$SCRIPTS/status.sh"
steps=(cohort fit-reference evaluate ${MORPHOMETRY:+morphometry} ${SYMPTOMS:+symptoms})
complete_maps || steps+=(detect)

problems=$(
    while read -r subject; do
        if why=$(failure "preprocess-$subject") && [ -n "$why" ]; then
            echo "$subject: preprocess $why"
        elif [ "$(exit_code fit-reference)" = 0 ] && why=$(failure "detect-$subject") && [ -n "$why" ]; then
            echo "$subject: detect $why"
        fi
    done < "$OUT/subjects.txt"
    for step in "${steps[@]}"; do
        if why=$(failure "$step") && [ -n "$why" ]; then echo "The step $step $why"; fi
    done
)
{
    echo "$((${#labels[@]} / 2)) of $(($(wc -l < "$OUT/subjects.txt"))) subjects were mapped into $OUT/maps."
    if [ -n "$problems" ]; then
        printf '\n%s\n\n%s\n' "$problems" "Put these right and submit again. Finished work is kept."
    fi
} | tee "$OUT/summary.txt"
[ -z "$problems" ]
