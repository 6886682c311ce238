# USR1 warns of the time limit; TERM says that Slurm is ending the job. The master saves on either.
job='' warned=0
trap 'warned=1; kill -USR1 "$job" 2>/dev/null' USR1
trap 'kill -USR1 "$job" 2>/dev/null' TERM INT
