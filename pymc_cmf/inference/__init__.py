"""Drive sweeps outside `pm.sample`: chains, MAP iteration, selection and the verdict."""
