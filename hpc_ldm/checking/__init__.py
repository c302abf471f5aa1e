"""What jobs/check.slurm runs on every rank. The script is public, and this package is not."""
