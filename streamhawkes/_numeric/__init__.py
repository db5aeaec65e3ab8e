"""Numerical building blocks on plain arrays. They know nothing of models, files or streams."""
