"""The joint likelihood of one marker and a time to an event.

The features X given Z are normal, and λ0 is constant on a few pieces of time. Each
subject's X is integrated out by Gauss-Hermite nodes at its own mode, which also give the
score and the information (Louis 1982). All arrays are in the units of a `Scaling`.
"""
