"""Drive sweeps outside `pm.sample`: chains in segments, checkpoints, and MAP iteration."""
