"""The model of how long a dispensing lasts, which two designs share."""
