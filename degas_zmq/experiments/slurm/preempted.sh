# Whether Slurm has pre-empted this job, and its grace time is running. That is signalled to the
# tasks alone, and before Slurm 24.05 a job that ends within its grace time is not requeued.
preempted() {
    scontrol --oneliner show job "$SLURM_JOB_ID" 2>/dev/null |
        grep "^JobId=$SLURM_JOB_ID .* JobState=RUNNING .* PreemptTime=" |
        grep -qv ' PreemptTime=None'
}
