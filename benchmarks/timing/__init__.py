"""The parts of the speed benchmark: its jobs, its tables and its plot."""
