"""The plots that every design has."""
