# Weights & Biases, beside the CSV files. Add any option of Lightning's WandbLogger, such as logger.offline=true.
_target_: pytorch_lightning.loggers.WandbLogger
project: ctlearn
images: false  # true uploads slices of the test patients
