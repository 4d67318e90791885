# The linear formula alone, as the baseline of papers on truncated scans.
name: fbp
plain: true
