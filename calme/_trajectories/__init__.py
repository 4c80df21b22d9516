"""The correction for a marker that is seen through each subject's noisy visits."""
