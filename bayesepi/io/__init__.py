"""Reading files, and writing them safely. Internal."""
