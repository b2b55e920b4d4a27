#!/usr/bin/env bash
# The steps of study.mk as SLURM jobs. A subject that fails is left out, and named in OUT/summary.txt.
#
#   pipelines/slurm/submit.sh BIDS OUT [CONTROL_GROUP]
#
# Set MORPHOMETRY, SYMPTOMS and the four variables such as PREPROCESS_OPTIONS as for study.mk, and
# SBATCH_PARTITION or SBATCH_ACCOUNT as your site needs. Submit again after a failure: finished work is kept.
set -euo pipefail
export BIDS="${1:?Give the BIDS folder}" OUT="${2:?Give the output folder}" CONTROL="${3:-control}"
export REFERENCE_OPTIONS="${REFERENCE_OPTIONS---spatial}"
export PREPROCESS_OPTIONS="--template-space ${PREPROCESS_OPTIONS:-}"
export DETECT_OPTIONS="--template-space ${DETECT_OPTIONS:-}"
SCRIPTS="$(cd "$(dirname "$0")" && pwd)"
export SCRIPTS

refuse() { echo "error: $1" >&2; exit 2; }
command -v frugal > /dev/null || refuse "frugal is not on the PATH. Activate its environment first."
subjects=()
for folder in "$BIDS"/sub-*/; do
    if [ -d "$folder" ]; then folder=${folder%/}; subjects+=("${folder##*/}"); fi
done
count=${#subjects[@]}
[ "$count" -gt 0 ] || refuse "$BIDS has no sub-* folders."

# An array's indices must stay below MaxArraySize, and some sites also limit its number of tasks.
config=$(scontrol show config 2> /dev/null || true)
part=1000
if [[ $config =~ MaxArraySize\ *=\ *([0-9]+) ]]; then part=$((BASH_REMATCH[1] - 1)); fi
if [[ $config =~ max_array_tasks=([0-9]+) ]] && ((BASH_REMATCH[1] < part)); then part=${BASH_REMATCH[1]}; fi
[ "$part" -gt 0 ] || refuse "This cluster allows no job arrays. Run study.mk in one job instead."

rm -rf "$OUT/logs/status" "$OUT/summary.txt"
mkdir -p "$OUT/logs/status"
printf '%s\n' "${subjects[@]}" > "$OUT/subjects.txt"

all=""
withdraw() {
    if [ -n "$all" ]; then scancel ${all//:/ } || true; fi
    echo "error: SLURM refused a job, so the study was not submitted. See its message above." >&2
    exit 1
}

# submit SCRIPT LOG_PATTERN [SBATCH_OPTION...] adds the job's ID to `ids` and to `all`, after a colon.
submit() {
    local id
    # Without --kill-on-invalid-dep, a job that follows a failed one would wait for ever.
    id=$(sbatch --parsable --export=ALL --kill-on-invalid-dep=yes --output="${OUT//%/%%}/logs/$2.log" \
        "${@:3}" "$SCRIPTS/$1.sbatch") || withdraw
    ids+=":${id%%;*}" all+=":${id%%;*}"
}

# Both take SCRIPT [SBATCH_OPTION...], and leave only that step's jobs in `ids`.
submit_once() {
    ids=""
    submit "$1" %x-%j "${@:2}"
}
submit_per_subject() {
    ids=""
    for ((offset = 0; offset < count; offset += part)); do
        SUBJECT_OFFSET=$offset submit "$1" %x-%A_%a --array="1-$((count - offset < part ? count - offset : part))" "${@:2}"
    done
}

submit_per_subject preprocess
submit_once cohort --dependency="afterany$ids"
cohort=$ids
submit_once evaluate --dependency="afterok$cohort"
if [ -n "${MORPHOMETRY:-}" ]; then TEST=morphometry submit_once permtest --dependency="afterok$cohort"; fi
submit_once reference --dependency="afterok$cohort"
submit_per_subject detect --dependency="afterok$ids"
if [ -n "${SYMPTOMS:-}" ]; then TEST=symptoms submit_once permtest --dependency="afterany$ids"; fi
submit_once summary --dependency="afterany$all"
echo "Submitted $count subjects as jobs${all//:/ }. The last job writes $OUT/summary.txt."
