"""The types that the layers above share: a description, a problem, and its estimates."""
