"""The outcome models, on arrays. They know nothing of formulas or corrections."""
