# One device, the best there is. Any argument of Lightning's Trainer can be added.
accelerator: auto
devices: 1
max_epochs: null # an epoch scans each training image once. With no limit at all, there are 20
max_steps: null
max_time: null   # DD:HH:MM:SS. Limits on the command line take the place of the experiment's
