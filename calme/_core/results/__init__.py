"""The fit objects: estimates with their labels."""
