# What the jobs share: a record of how each step ended, which needs no accounting database.
# A record has two lines: the step's log, then its exit code. A task that is killed leaves only the first.
STATUS="$OUT/logs/status"

subject_of_task() { sed -n "$((${SUBJECT_OFFSET:-0} + SLURM_ARRAY_TASK_ID))p" "$OUT/subjects.txt"; }

# recorded NAME COMMAND...
recorded() {
    local code=0 job=${SLURM_JOB_ID:-}
    if [ -n "${SLURM_ARRAY_JOB_ID:-}" ]; then job="${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID"; fi
    echo "${SLURM_JOB_NAME:-}-$job.log" > "$STATUS/$1"
    echo "$1" >&2
    "${@:2}" || code=$?
    echo "$code" >> "$STATUS/$1"
    return "$code"
}

exit_code() { sed -n 2p "$STATUS/$1" 2> /dev/null || true; }

# Sets `labels` to the options that choose the subjects for whom a step went well.
choose_finished() {
    local subject
    labels=()
    while read -r subject; do
        if [ "$(exit_code "$1-$subject")" = 0 ]; then labels+=(--participant-label "$subject"); fi
    done < "$OUT/subjects.txt"
}

# Writes the maps' tables, which a killed task may have left half done. Sets `labels` to the mapped subjects.
complete_maps() {
    local options=${DETECT_OPTIONS:-}
    choose_finished detect
    [ "${#labels[@]}" -eq 0 ] ||
        recorded detect frugal detect "$OUT/model" "$OUT/preprocessed" "${labels[@]}" ${options//--force/} \
            -o "$OUT/maps"
}

# Prints why a step did not go well, or nothing if it did.
failure() {
    local code log message
    if [ ! -f "$STATUS/$1" ]; then echo "did not start."; return; fi
    code=$(exit_code "$1") log="$OUT/logs/$(sed -n 1p "$STATUS/$1")"
    if [ "$code" = 0 ]; then return; fi
    message=$(sed -n 's/^error: //p' "$log" 2> /dev/null | tail -n 1) || true
    if [ -z "$code" ] || [ "$code" -gt 128 ] || [[ $message == Interrupted* ]]; then
        echo "was killed: cancelled, or out of time or memory. See $log"
    else
        echo "failed. ${message:+$message }See $log"
    fi
}
