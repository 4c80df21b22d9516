"""The public model functions: check the options, design, estimate, label."""
