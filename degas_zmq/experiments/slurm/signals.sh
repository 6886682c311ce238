# USR1 warns of the time limit; TERM comes with pre-emption. On either, the master saves and ends.
job='' warned=0
trap 'warned=1; kill -USR1 "$job" 2>/dev/null' USR1
trap 'kill -USR1 "$job" 2>/dev/null' TERM INT
