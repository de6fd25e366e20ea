"""The settings and methods of the published simulation studies."""
