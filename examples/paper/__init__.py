"""The experiment of Singh and Gordon (2010), section 6. `paper_experiment.py` runs it."""
