# Weights & Biases, beside the CSV files. Add any option of Lightning's WandbLogger, such as logger.offline=true.
kind: wandb
project: ctlearn
