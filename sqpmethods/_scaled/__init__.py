"""The problem as the methods see it: scaled, and evaluated into points."""
