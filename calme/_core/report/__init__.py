"""Tables and plots. They are handed labelled numbers, and know no model."""
