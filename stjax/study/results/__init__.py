"""What is stored after a solve: result folders and the checkpoints of sweeps."""
