# TensorBoard, beside the CSV files. Needs the extra [tensorboard]. Any other logger is named by _target_ too.
_target_: pytorch_lightning.loggers.TensorBoardLogger
name: tensorboard
