"""The penalised likelihood of a binary endpoint, with a mixture for the features.

X given Z is one of two normals. They have their own means and covariances, and share
the effects of Z. Firth's term keeps β finite and nearly unbiased in a small study, and
log π(1 - π) keeps both components in use.
"""
