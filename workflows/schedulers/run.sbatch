#!/bin/bash
# Runs a workflow as a Slurm job, from a shell in which `dsubmod` is on the PATH:
#
#     sbatch run.sbatch nightly.toml
#
# If the workflow's [cluster] is Slurm too, this job only drives and submits the workers.
# Tested: submitted to a real one-node Slurm 22.05.

#SBATCH --job-name=dsubmod
#SBATCH --cpus-per-task=2
#SBATCH --mem=8G
#SBATCH --time=04:00:00
#SBATCH --output=dsubmod-%j.log
#SBATCH --open-mode=append
# After pre-emption the job starts again, and resumes from the run folder.
#SBATCH --requeue
# SIGTERM a minute before the time limit lets the run cancel its workers' jobs.
#SBATCH --signal=B:TERM@60

exec dsubmod run "${1:?usage: sbatch run.sbatch WORKFLOW.toml}"
