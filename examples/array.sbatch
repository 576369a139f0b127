#!/usr/bin/env bash
# One task for each line of inputs.txt. All write to one folder, and to one report:
#     sbatch --array="1-$(wc -l < inputs.txt)" array.sbatch
#SBATCH --gpus=1 --cpus-per-task=4 --mem=32G --time=1:00:00
set -euo pipefail

input=$(sed -n "${SLURM_ARRAY_TASK_ID}p" inputs.txt)
gpudeconv run --config settings.toml -o restored -- "$input"
