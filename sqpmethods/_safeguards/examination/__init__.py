"""The examination of a point that may be a solution, or one of least violation."""
